"""Describing whatever lies at a path, for `sarforge inspect`."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sarforge import storage
from sarforge.core.progress import progress
from sarforge.data.shards.manifest import MANIFEST, read_manifest
from sarforge.data.shards.tar import BadShardError, read_shard
from sarforge.errors import DataError, ModelError, SarforgeError
from sarforge.io import ReadOptions, Scene, discover, open_scenes
from sarforge.io.image import Window
from sarforge.io.scene import UNREADABLE
from sarforge.models.hub import is_public_name
from sarforge.models.registry import references
from sarforge.models.registry.links import is_link
from sarforge.signal.level import LevelSum
from sarforge_platform.cli.output import table

_SAMPLE_SIDE = 1024
_VERIFY_PIXELS = 2**23
_MAX_LISTED = 40


@dataclass(frozen=True)
class Report:
    """What one path holds: for `--json`, for a reader, and its faults."""

    facts: dict[str, Any]
    text: str
    problems: list[str] = field(default_factory=list)


def describe(path: str, options: ReadOptions, verify: bool) -> Report:
    """Never raises for a user's mistake, so that one bad path does not hide the others."""
    try:
        if is_link(path):
            return _model(path, verify)
        if storage.exists(storage.join(path, MANIFEST)):
            return _shard_set(path, verify)
        if _is_model(path):
            return _model(path, verify)
        return _scenes(path, options, verify)
    except SarforgeError as error:
        return Report({"path": storage.redact(path), "type": None}, "", [str(error)])


def _fields(title: str, values: dict[str, Any]) -> str:
    shown = [(f"  {name}", value) for name, value in values.items() if value not in (None, "")]
    return f"{title}\n{table(shown[0], shown[1:])}"


def _shard_set(path: str, verify: bool) -> Report:
    manifest, problems = read_manifest(path), []
    if verify:
        with progress("Verifying shards", len(manifest.shards)) as update:
            for done, shard in enumerate(manifest.shards, 1):
                try:
                    read_shard(path, shard)
                except BadShardError as error:
                    problems.append(str(error))
                update(done)
    sensors = {}
    for name, sensor in manifest.sensors.items():
        shards = [shard for shard in manifest.shards if shard.sensor == name]
        sensors[name] = {
            **sensor.model_dump(include={"kind", "channels", "level", "leak"}),
            "samples": sum(shard.samples for shard in shards),
            "shards": len(shards),
            "layers": sorted({layer for shard in shards for layer in shard.layers}),
        }
    facts: dict[str, Any] = {
        "path": storage.redact(path),
        "type": "shards",
        "samples": manifest.samples,
        "shards": len(manifest.shards),
        "bytes": sum(shard.bytes for shard in manifest.shards),
        "digest": manifest.digest(),
        "classes": manifest.classes,
        "sensors": sensors,
        "verified": verify and not problems,
    }
    columns = ("kind", "channels", "level", "leak", "samples", "shards", "layers")
    rows = ([name, *(_cell(sensor[key]) for key in columns)] for name, sensor in sensors.items())
    lines = [
        f"{facts['path']}: {manifest.samples:,} samples in {len(manifest.shards):,} shards, "
        f"{facts['bytes'] / 2**20:,.1f} MiB",
        table(("sensor", *columns), rows),
        f"Classes: {', '.join(manifest.classes)}" if manifest.classes else "",
        "Every shard matches the manifest." if facts["verified"] else "",
    ]
    return Report(facts, "\n".join(filter(None, lines)), problems)


def _cell(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ",".join(value) or "-"
    return "-" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)


def _is_model(path: str) -> bool:
    """A checkpoint, a run, or a name that only a registry can know."""
    if not storage.exists(path):
        return references.is_name(path) or is_public_name(path)
    marks = ("model.safetensors", "model/config.json", "run.json")
    is_weights = path.endswith(marks[0])
    return is_weights or any(storage.exists(storage.join(path, name)) for name in marks)


def _model(path: str, verify: bool) -> Report:
    from sarforge.models import checkpoint  # imports torch

    try:
        folder = references.resolve(path)
    except SarforgeError as error:
        if not references.is_name(path):
            raise
        raise ModelError(f"{path}: no such file or folder. As a model's name: {error}") from None
    info = checkpoint.read_checkpoint(folder).info if verify else checkpoint.read_info(folder)
    location = storage.redact(folder)
    facts = {"path": storage.redact(path), "type": "model", "checkpoint": location}
    sensors = sorted({name for data in info.data for name in data.sensors})
    samples = sum(data.samples for data in info.data)
    shown = {
        "method": info.method,
        "network": info.network.get("name"),
        "patch": info.patch,
        "steps": f"{info.steps:,}",
        "trained on": f"{samples:,} samples of {', '.join(sensors)}" if sensors else None,
        "classes": ", ".join(info.classes),
        "credit": info.credit,
        "checksums": "match" if verify else None,
    }
    return Report(facts | info.model_dump() | {"verified": verify}, _fields(location, shown))


def _read_every_pixel(scene: Scene) -> None:
    channels, rows, cols = scene.shape
    step = max(1, _VERIFY_PIXELS // (channels * cols))
    for row in range(0, rows, step):
        scene.read_window(Window(row, 0, min(step, rows - row), cols))
    if scene.verify:
        scene.verify()


def _scene_facts(scene: Scene) -> dict[str, Any]:
    return {
        "source": scene.source,
        "part": scene.part,
        "format": scene.format,
        "shape": scene.shape,
        "kind": scene.kind,
        "polarisations": scene.polarisations,
        "sensor": scene.sensor,
        "transposed": scene.transposed,
        "spacing": scene.spacing,
        "slant_range_spacing": scene.slant_range_spacing,
        "range_axis": scene.range_axis,
        "look_side": scene.look_side,
        "near_range": scene.near_range,
        "thermal_noise": scene.noise is not None,
        "georeferenced": scene.georeference is not None,
        "tops_ramp": scene.tops_phase is not None,
        "calibration": scene.calibration is not None,
        "notes": scene.notes,
    }


def _central_statistics(scene: Scene) -> dict[str, Any]:
    rows, cols = (min(side, _SAMPLE_SIDE) for side in scene.shape[1:])
    window = Window((scene.shape[1] - rows) // 2, (scene.shape[2] - cols) // 2, rows, cols)
    image = scene.read(window)
    valid, pixels = image.validity(), image.linear()
    intensity = np.square(np.abs(pixels[:, valid]), dtype=np.float64)
    return {
        "window": window,
        "valid_share": float(valid.mean()),
        "level": LevelSum.of(pixels).level if pixels.any() else None,
        "mean_intensity": float(intensity.mean()) if intensity.size else None,
    }


def _scenes(path: str, options: ReadOptions, verify: bool) -> Report:
    found, name = discover(path), storage.redact(path)
    if not found.products:
        raise DataError(
            f"{name}: holds no scene, shard set or model ({len(found.skipped):,} other files)."
        )
    scenes, problems = [], []
    title = "Verifying" if verify else "Opening"
    is_long = verify or len(found.products) > _MAX_LISTED
    with progress(title, len(found.products)) as update:
        for done, product in enumerate(found.products, 1):
            try:
                opened = open_scenes(product, options)
                facts = [_scene_facts(scene) for scene in opened]
                if len(found.products) == len(opened) == 1:
                    facts[0]["statistics"] = _central_statistics(opened[0])
                for scene in opened if verify else ():
                    _read_every_pixel(scene)
                scenes += facts
                problems += opened[0].metadata.get(UNREADABLE, {}).values()
            except SarforgeError as error:
                problems.append(str(error))
            if is_long:
                update(done)
    skipped = [{"path": storage.redact(uri), "reason": reason} for uri, reason in found.skipped]
    alone = len(found.products) == len(scenes) == 1
    lines = [_one_scene(scenes[0])] if alone else _many_scenes(name, scenes)
    notes = Counter(note for scene in scenes for note in scene["notes"])
    lines += [f"Note{'' if alone else f' ({n:,} scenes)'}: {note}" for note, n in notes.items()]
    reasons = Counter(file["reason"] for file in skipped)
    lines += [f"Skipped {count:,}: {reason}" for reason, count in reasons.most_common(_MAX_LISTED)]
    lines += ["Every pixel was read without fault."] if verify and not problems else []
    result = {"path": name, "type": "scenes", "scenes": scenes, "skipped": skipped}
    return Report(result | {"verified": verify and not problems}, "\n".join(lines), problems)


def _size(scene: dict[str, Any]) -> str:
    return " × ".join(map(str, scene["shape"]))


def _one_scene(scene: dict[str, Any]) -> str:
    statistics = scene["statistics"]
    is_whole = tuple(statistics["window"][2:]) == scene["shape"][1:]
    where = "" if is_whole else " (at the centre)"
    extras = {"georeferenced": "georeference", "tops_ramp": "TOPS ramp", "calibration": "σ⁰ table"}
    extras["thermal_noise"] = "noise table"
    shown = {
        "format": scene["format"],
        "part": scene["part"],
        "size": f"{_size(scene)} (channels × rows × cols)",
        "pixels": scene["kind"],
        "polarisations": ", ".join(scene["polarisations"]),
        "sensor": scene["sensor"],
        "rows run along": "range" if scene["transposed"] else None,
        "spacing": scene["spacing"] and "{:.3g} × {:.3g} m on the ground".format(*scene["spacing"]),
        "looks": scene["look_side"],
        "near range": scene["near_range"],
        "carries": ", ".join(word for key, word in extras.items() if scene[key]),
        "valid": f"{statistics['valid_share']:.1%}{where}",
        "level": _cell(statistics["level"]) + where,
        "mean intensity": _cell(statistics["mean_intensity"]) + where,
    }
    return _fields(scene["source"], shown)


def _many_scenes(name: str, scenes: list[dict[str, Any]]) -> list[str]:
    """A line for each scene; for a large folder, one for each kind of scene."""
    if not scenes:
        return []
    header = ("format", "size", "pixels", "polarisations", "sensor")
    rows = [
        (s["format"], _size(s), s["kind"], _cell(s["polarisations"]), _cell(s["sensor"]))
        for s in scenes
    ]
    title = f"{name}: {len(scenes):,} scenes"
    if len(scenes) > _MAX_LISTED:
        kinds = Counter(rows).most_common()
        listed = table(("scenes", *header), ((n, *row) for row, n in kinds[:_MAX_LISTED]))
        more = [f"and {len(kinds) - _MAX_LISTED:,} more kinds"] if len(kinds) > _MAX_LISTED else []
        return [title, listed, *more]
    root = storage.absolute(name)
    labels = (f"{s['source'].removeprefix(root).lstrip('/')} {s['part']}".strip() for s in scenes)
    return [title, table(("scene", *header), ((a, *b) for a, b in zip(labels, rows, strict=True)))]

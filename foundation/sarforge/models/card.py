"""The model card that accompanies a checkpoint, in Markdown."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import yaml

from sarforge import storage
from sarforge.models.info import ModelInfo

_MARKUP = re.compile(r"[\\`*\[\]<>|#&~$]|(?<![^\W_])_|_(?![^\W_])")


def redacted(value: Any) -> Any:
    """Nested settings or results, without the passwords and signatures of their URIs."""
    if isinstance(value, Mapping):
        return {key: redacted(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [redacted(inner) for inner in value]
    if isinstance(value, str):
        return re.sub(r"\w+://\S+", lambda uri: storage.redact(uri[0]), value)
    return value


def _text(value: Any) -> str:
    """One line, in which nothing is read as Markdown or HTML."""
    value = redacted(value)
    if isinstance(value, float):
        value = f"{value:.5g}"
    elif isinstance(value, list):
        return ", ".join(map(_text, value))
    elif isinstance(value, dict):
        return ", ".join(f"{_text(key)}: {_text(inner)}" for key, inner in value.items())
    return _MARKUP.sub(r"\\\g<0>", " ".join(str("" if value is None else value).split()))


def _table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [map(_text, header), ["---"] * len(header), *(map(_text, row) for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _block(language: str, code: str) -> str:
    fence = "`" * (1 + max([2, *map(len, re.findall("`+", code))]))
    return f"{fence}{language}\n{code.rstrip()}\n{fence}"


def _yaml(values: Mapping[str, Any]) -> str:
    return _block("yaml", yaml.safe_dump(redacted(values), sort_keys=False, allow_unicode=True))


def _summary(info: ModelInfo) -> str:
    facts = {
        "Network": info.network.get("name"),
        "Training steps": info.steps,
        "Training patch": info.patch and f"{info.patch} × {info.patch} pixels",
        "Classes": info.classes,
        "Credit": info.credit,
        "Learned from": [" ".join(filter(None, (f"{t.name}.", t.credit))) for t in info.teachers],
        "SARForge version": info.code_version,
        "Weights (SHA-256)": info.sha256.get("model.safetensors"),
    }
    return _table(["Method", info.method], [fact for fact in facts.items() if fact[1]])


def _data(info: ModelInfo) -> list[str]:
    parts = []
    columns = ("kind", "channels", "polarisations", "range_axis", "spacing", "level", "samples")
    if not info.data_is_known:
        parts.append("Some or all of the training was done elsewhere, on data not recorded here.")
    for data in info.data:
        rows = [[name, *map(sensor.get, columns)] for name, sensor in data.sensors.items()]
        is_adapted = any(sensor.get("adapted") for sensor in data.sensors.values())
        what = "labelled images" if is_adapted else "samples of the shard set"
        parts.append(f"{data.samples:,} {what} with digest {_text(data.digest)}:")
        parts.append(_table(["sensor", *columns], rows))
    return parts or ["None is recorded."]


def _is_detector(info: ModelInfo) -> bool:
    return info.network.get("name") == "adapted-boxes"


def _preprocessing(info: ModelInfo) -> str:
    network = info.network.get("backbone", info.network)
    channels = network.get("channels", 1)
    nodata = "zero" if _is_detector(info) else "filled by reflection"
    steps = [
        f"The image is turned so that azimuth runs down the rows. Nodata is {nodata}.",
        "Complex pixels or linear amplitudes are divided by their sensor's level "
        f"({_text(info.level_rule)}), which removes its gain. For a training sensor, that is "
        "the level above. For another, use one level for all of its images.",
    ]
    if crop := info.network.get("crop"):
        steps.insert(1, f"A chip is cut to its central {_text(crop)} × {_text(crop)} pixels.")
    if network.get("input") == "components":
        steps.append("An SLC is deramped, and its spectrum is centred and made symmetric.")
    if scaling := network.get("scaling"):
        steps.append(f"The network takes the logarithm ({_text(scaling)}).")
    if network.get("pooling") == "grid":
        side = _text(network.get("window"))
        steps.append(f"The embedding describes the central {side} × {side} pixels alone.")
    steps.append(
        "Each polarisation goes through on its own."
        if channels == 1
        else f"Up to {_text(channels)} channels go through together, in the order above."
    )
    return "\n".join(f"{number}. {step}" for number, step in enumerate(steps, 1))


def _evaluation(evaluation: Mapping[str, Any]) -> str:
    rows = evaluation["results"]
    columns = list(dict.fromkeys(key for row in rows for key in row))
    facts = {key: value for key, value in evaluation.items() if key not in ("name", "results")}
    parts = [
        f"### {_text(evaluation.get('name') or 'Scores')}",
        "\n".join(f"- {_text(key.capitalize())}: {_text(value)}" for key, value in facts.items()),
        _table(columns, [[row.get(key) for key in columns] for row in rows]),
    ]
    return "\n\n".join(filter(None, parts))


def model_card(
    info: ModelInfo,
    name: str | None = None,
    note: str = "",
    evaluations: Sequence[Mapping[str, Any]] = (),
    usage: str | None = None,
) -> str:
    """`name` is the model's in a registry. `usage` replaces the Python example."""
    load = f"sarforge.load({json.dumps(name or 'path/to/this/folder')})"
    call = "detect" if _is_detector(info) else "predict" if "backbone" in info.network else "embed"
    usage = usage or f'import sarforge\n\nmodel = {load}\nmodel.{call}(sarforge.read("scene.tif"))'
    results = list(map(_evaluation, [*info.evaluations, *evaluations]))
    parts = [
        f"# {_text(name or f'{info.method} model')}",
        _text(note),
        _summary(info),
        _block("python", usage),
        "## Evaluation",
        *(results or ["None is recorded. `sarforge models publish --evaluation` adds results."]),
        "## Training data",
        *_data(info),
        "## Preprocessing",
        _preprocessing(info),
        "## Network",
        _yaml(info.network),
        *(["## Recipe", _yaml(info.recipe)] if info.recipe else []),
    ]
    return "\n\n".join(filter(None, parts)) + "\n"

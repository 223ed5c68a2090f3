"""Naming sensors. One name stands for one kind of pixel, one scale and one gain."""

import itertools
import logging
import re
import statistics
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from sarforge.data.channels import common_layouts, order_as_in
from sarforge.data.levels import GAIN_GAP, split_by_gain
from sarforge.data.scale import is_far, pixel_size, split_by_scale
from sarforge.data.shards.manifest import SensorInfo
from sarforge.errors import DataError
from sarforge.io.folders import is_acquisition, is_container, is_role
from sarforge.io.pixels.grey import TINTED, are_mostly_grey
from sarforge_platform.ingest.options import MAX_SENSOR_NAME, IngestOptions
from sarforge_platform.ingest.survey import SceneInfo

MAX_SENSOR_FOLDERS = 16
"""More sub-folders than this hold one acquisition each, and not one sensor each."""
_CHIP_SHARE = 0.9
_DOUBTFUL_GAP = 5.0
_CALIBRATION_GAP = 2.0
_log = logging.getLogger(__name__)


def _by_gain(scenes: Sequence[SceneInfo], gap: float) -> list[list[SceneInfo]]:
    return split_by_gain(sorted(scenes, key=lambda scene: scene.source), lambda s: s.level, gap)


def _ratio(group: Sequence[SceneInfo], sensor: SensorInfo) -> float:
    """How far the nearest scene's level is from the sensor's."""
    ratios = (scene.level / sensor.level for scene in group if scene.level)
    return min((max(ratio, 1 / ratio) for ratio in ratios), default=1.0)


def _warn_of_gains(name: str, scenes: Sequence[SceneInfo], known: SensorInfo | None) -> None:
    groups = _by_gain(scenes, _DOUBTFUL_GAP)
    examples = [
        f"{statistics.median(s.level for s in group if s.level):.3g} in {group[0].name}"
        for group in groups[:2]
        if group[0].level
    ]
    if known and _ratio(scenes, known) > _DOUBTFUL_GAP:
        examples.append(f"{known.level:.3g} in the shard set")
    if len(examples) > 1:
        _log.warning(
            "Sensor '%s' pools scenes of very different levels (%s). If their gains differ, "
            "ingest them under different --sensor names.",
            name,
            "; ".join(examples),
        )


def _warn_of_scales(name: str, scenes: Sequence[SceneInfo], known: SensorInfo | None) -> None:
    sizes = {pixel_size(scene.spacing): scene.name for scene in scenes}
    sizes |= {pixel_size(known.spacing): "the shard set"} if known else {}
    if (stated := sorted(filter(None, sizes))) and is_far(stated[0], stated[-1]):
        _log.warning(
            "Sensor '%s' pools pixels of %.3g m (%s) and %.3g m (%s). Bring them to one scale "
            "with --spacing, or ingest them under different --sensor names.",
            *(name, stated[0], sizes[stated[0]], stated[-1], sizes[stated[-1]]),
        )


def _warn_of_calibrations(name: str, scenes: Sequence[SceneInfo]) -> None:
    factors = [scene.calibration for scene in scenes if scene.calibration]
    if factors and (ratio := max(factors) / min(factors)) > _CALIBRATION_GAP:
        _log.warning(
            "The products of '%s' are stored at gains that differ %.3g times, so the same ground "
            "differs in brightness. Ingest them with --calibrate.",
            *(name, ratio),
        )


def _bases(
    scenes: Sequence[SceneInfo], bases: Mapping[str, str], known: Mapping[str, SensorInfo]
) -> dict[str, str]:
    """`bases`, with the pixel size added for scenes that are far from their sensor's scale."""
    alike = defaultdict(list)
    named: dict[str, str] = {}
    for scene in scenes:
        alike[bases[scene.source]].append(scene)
    for base, members in alike.items():
        _warn_of_calibrations(base, members)
        sizes = {
            name: pixel_size(sensor.spacing)
            for name, sensor in known.items()
            if re.fullmatch(rf"{re.escape(base)}(-\d+c?m)?", name)
        }
        for size, group in split_by_scale(members, lambda scene: scene.spacing):
            name = next((name for name in sorted(sizes) if not is_far(size, sizes[name])), None)
            if name is None:
                name = f"{base}-{_length(size)}" if size and base in sizes else base
                if name != base:
                    _log.warning(
                        "%s differs from sensor '%s' in pixel size. Scenes like it (%d) become "
                        "sensor '%s'; --spacing would bring them to one scale.",
                        *(group[0].name, base, len(group), name),
                    )
            sizes[name] = sizes.get(name) or size
            named |= {scene.source: name for scene in group}
    return named


def _length(metres: float) -> str:
    """A whole number with its unit, since a sensor's name holds no dot."""
    return f"{metres:.0f}m" if metres >= 3 else f"{max(1, round(100 * metres))}cm"


def _check_kinds(name: str, scenes: Sequence[SceneInfo], known: SensorInfo | None) -> None:
    examples = {scene.kind: scene.source for scene in reversed(scenes)}
    if known:
        examples[known.kind] = "what the shard set has under that name"
    if len(examples) > 1:
        raise DataError(
            f"Sensor '{name}' would mix complex data ({examples['complex']}) with amplitude data "
            f"({examples['amplitude']}). Ingest them under different names, or without --sensor."
        )


def _tidy(name: str) -> str:
    """A dot would split the name in an override such as data.weights.NAME=2."""
    kept = "".join(c if c.isprintable() and c not in ".=" else "_" for c in name.strip())
    return kept[: MAX_SENSOR_NAME - 16] or "sensor"


def _candidates(base: str, kind: str, kinds: Mapping[str, str]) -> Iterator[str]:
    if kinds.get(base, kind) != kind:
        base = f"{base}-{kind}"
    yield base
    yield from (f"{base}-{number}" for number in itertools.count(2))


def _automatic(
    scenes: Sequence[SceneInfo], bases: Mapping[str, str], known: Mapping[str, SensorInfo]
) -> dict[str, list[SceneInfo]]:
    alike = defaultdict(list)
    for scene in scenes:
        alike[bases[scene.source], scene.kind].append(scene)
    named: dict[str, list[SceneInfo]] = {}
    kinds: dict[str, str] = {name: sensor.kind for name, sensor in known.items()}
    for base, kind in sorted(alike, key=lambda key: (key[1] != "complex", key[0])):
        for group in _by_gain(alike[base, kind], GAIN_GAP):
            name = next(
                name
                for name in _candidates(base, kind, kinds)
                if name not in named
                and kinds.get(name, kind) == kind
                and (name not in known or _ratio(group, known[name]) <= GAIN_GAP)
            )
            if name != base:
                cause = "in gain" if kinds.get(base) == kind else f"in being {kind}"
                _log.warning(
                    "%s differs from sensor '%s' %s. Scenes like it (%d) become sensor '%s'.",
                    *(group[0].name, base, cause, len(group), name),
                )
            named[name], kinds[name] = group, kind
    return named


def _in_one_order(
    name: str, scenes: Sequence[SceneInfo], known: SensorInfo | None
) -> list[SceneInfo]:
    """Scenes with the same polarisations get one order: the shard set's, or else the commonest."""
    new = common_layouts({scene.polarisations: 1} for scene in scenes if scene.polarisations)
    layouts = (*common_layouts([known.layouts] if known else []), *new)
    if len(kinds := {tuple(sorted(layout)) for layout in layouts}) > 1:
        listed = "; ".join(sorted(map(",".join, kinds)))
        _log.warning("Sensor '%s' pools scenes of different polarisations (%s).", name, listed)
    ordered = []
    for scene in scenes:
        order = order_as_in(layouts, scene.polarisations) or ()
        names = tuple(scene.polarisations[index] for index in order)
        ordered.append(scene.model_copy(update={"polarisations": names}))
    return ordered


def _with_tints_marked(scenes: Sequence[SceneInfo], known: SensorInfo | None) -> list[SceneInfo]:
    """A few colour pictures must not make a grey sensor one of three channels."""
    is_grey = known.channels == 1 if known else are_mostly_grey([s.shape[0] for s in scenes])
    return [
        scene.model_copy(update={"is_tinted": True, "notes": (*scene.notes, TINTED)})
        if is_grey and scene.is_colour
        else scene
        for scene in scenes
    ]


def name_sensors(
    scenes: Sequence[SceneInfo],
    all_scenes: Sequence[SceneInfo],
    known: Mapping[str, SensorInfo],
    options: IngestOptions,
) -> list[SceneInfo]:
    """`scenes` with their sensor and class. `all_scenes` adds those that were ingested before."""
    folders = read_folders(all_scenes, options)
    if options.sensor:
        _check_kinds(options.sensor, scenes, known.get(options.sensor))
        named = {options.sensor: list(scenes)} if scenes else {}
        _warn_of_scales(options.sensor, scenes, known.get(options.sensor))
        _warn_of_calibrations(options.sensor, scenes)
    else:
        bases = {s.source: _tidy(s.sensor or folders[s.source][0]) for s in scenes}
        named = _automatic(scenes, _bases(scenes, bases, known), known)
    for name, group in named.items():
        _warn_of_gains(name, group, known.get(name))
    return [
        scene.model_copy(update={"sensor": name, "class_name": folders[scene.source][1]})
        for name, group in named.items()
        for scene in _in_one_order(
            name, _with_tints_marked(group, known.get(name)), known.get(name)
        )
    ]


def _root_name(root: str) -> str:
    """`city/train/images` is named "city"."""
    return next((f for f in reversed(root.split("/")) if f and not is_role(f)), "sensor")


def _named_folders(scene: SceneInfo) -> list[str]:
    return [
        folder
        for folder in scene.product.folders
        if not (is_role(folder) or is_acquisition(folder))
    ]


def _has_class_folders(scenes: Sequence[SceneInfo], options: IngestOptions) -> bool:
    """Class folders hold chips, and differ neither in their kind of pixel nor in gain."""
    if sum(scene.is_small(options) for scene in scenes) < _CHIP_SHARE * len(scenes):
        return False
    by_folder = defaultdict(list)
    for scene in scenes:
        by_folder[tuple(_named_folders(scene))].append(scene)
    if any(len(folders) > 1 for folders in by_folder):
        return True
    kinds = {frozenset(scene.kind for scene in group) for group in by_folder.values()}
    levels = [[s.level for s in group if s.level] for group in by_folder.values()]
    medians = sorted(map(statistics.median, filter(None, levels)))
    return len(kinds) == 1 and all(b <= GAIN_GAP * a for a, b in itertools.pairwise(medians))


def read_folders(
    scenes: Sequence[SceneInfo], options: IngestOptions
) -> dict[str, tuple[str, str | None]]:
    """A sensor name and a class name for each scene, by its `source`.

    In a source that holds chips, the innermost folder is a class. Of the other folders, the
    outermost that is not a split, a date or the like is a sensor. Otherwise the source is.
    """
    by_root = defaultdict(list)
    for scene in scenes:
        by_root[scene.product.root].append(scene)
    found = {}
    for root, members in by_root.items():
        has_classes = _has_class_folders(members, options)
        sensors, classes = {}, {}
        for scene in members:
            folders = _named_folders(scene)
            if has_classes and folders:
                classes[scene.source] = folders.pop()
            if sensor := next((f for f in folders if not is_container(f)), None):
                sensors[scene.source] = sensor
        if len(set(sensors.values())) > MAX_SENSOR_FOLDERS:
            sensors = {}
        for scene in members:
            sensor = sensors.get(scene.source) or _root_name(root)
            found[scene.source] = sensor, classes.get(scene.source)
    return found

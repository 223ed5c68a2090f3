"""What the folders of an archive say about a scene: its sensor, and a chip's class."""

import itertools
import re
import statistics
from collections import defaultdict
from collections.abc import Sequence

from sarforge_platform.ingest.options import IngestOptions
from sarforge_platform.ingest.survey import SceneInfo

GAIN_GAP = 20.0
"""Amplitude ratio (26 dB) that land cover does not explain if no scene lies in between."""
MAX_SENSOR_FOLDERS = 16
"""More sub-folders than this hold one acquisition each, and not one sensor each."""
_CHIP_SHARE = 0.9
_ROLE = r"train(ing)?|test(ing)?|val(id(ation)?)?|images?|imgs?|(un)?labell?ed"
_ACQUISITION = r"\d+[-_ ]?deg|col\d+|scene[-_ ]?\d+|sn_\w+"
_CONTAINER = r"scenes|chips|data|[\d\W_]+"
_IS_ROLE = re.compile(_ROLE, re.IGNORECASE).fullmatch
_NAMES_NO_CLASS = re.compile(f"{_ROLE}|{_ACQUISITION}", re.IGNORECASE).fullmatch
_NAMES_NO_SENSOR = re.compile(f"{_ROLE}|{_ACQUISITION}|{_CONTAINER}", re.IGNORECASE).fullmatch


def _root_name(root: str) -> str:
    """`city/train/images` is named "city"."""
    return next((f for f in reversed(root.split("/")) if f and not _IS_ROLE(f)), "sensor")


def _named_folders(scene: SceneInfo) -> list[str]:
    return [folder for folder in scene.product.folders if not _NAMES_NO_CLASS(folder)]


def _has_class_folders(scenes: Sequence[SceneInfo], options: IngestOptions) -> bool:
    """Class folders hold chips, and differ neither in their kind of pixel nor in gain."""
    if sum(len(scene.grid(options)) == 1 for scene in scenes) < _CHIP_SHARE * len(scenes):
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
            if sensor := next((f for f in folders if not _NAMES_NO_SENSOR(f)), None):
                sensors[scene.source] = sensor
        if len(set(sensors.values())) > MAX_SENSOR_FOLDERS:
            sensors = {}
        for scene in members:
            sensor = sensors.get(scene.source) or _root_name(root)
            found[scene.source] = sensor, classes.get(scene.source)
    return found

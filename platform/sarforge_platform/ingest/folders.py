"""What the folders of an archive say about a scene: its sensor, and a chip's class."""

import re
from collections import defaultdict
from collections.abc import Sequence

from sarforge_platform.ingest.options import IngestOptions
from sarforge_platform.ingest.survey import SceneInfo

MAX_SENSOR_FOLDERS = 16
"""More sub-folders than this hold one acquisition each, and not one sensor each."""
_CHIP_SHARE = 0.9
_ROLE = r"train(ing)?|test(ing)?|val(id(ation)?)?|images?|imgs?|(un)?labell?ed"
_ACQUISITION = r"\d+[-_ ]?deg|col\d+|scene[-_ ]?\d+|sn_\w+"
_IS_ROLE = re.compile(_ROLE, re.IGNORECASE).fullmatch
_NAMES_NO_CLASS = re.compile(f"{_ROLE}|{_ACQUISITION}", re.IGNORECASE).fullmatch
_NAMES_NO_SENSOR = re.compile(rf"{_ROLE}|{_ACQUISITION}|[\d\W_]+", re.IGNORECASE).fullmatch


def _root_name(root: str) -> str:
    """`city/train/images` is named "city"."""
    return next((f for f in reversed(root.split("/")) if f and not _IS_ROLE(f)), "sensor")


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
        chips = {scene.source for scene in members if len(scene.grid(options)) == 1}
        has_classes = len(chips) >= _CHIP_SHARE * len(members)
        sensors, classes = {}, {}
        for scene in members:
            folders = [f for f in scene.product.folders if not _NAMES_NO_CLASS(f)]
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

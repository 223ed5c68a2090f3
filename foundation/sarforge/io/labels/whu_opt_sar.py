"""The layout of WHU-OPT-SAR: GaoFen-3 scenes in sar/, land use in lbl/, and optical images beside.

Files are named after their map sheet, as in NH49E001013.tif. A slice adds to that name.
"""

import re
from collections.abc import Collection

from sarforge import storage

IMAGES, LABELS = "sar", "lbl"
SENSOR = "gaofen-3"
BACKGROUND = 0
CLASSES = {
    10: "farmland",
    20: "city",
    30: "village",
    40: "water",
    50: "forest",
    60: "road",
    70: "others",
}
_SHEET = re.compile(r"N[A-Z]\d\dE\d{6}", re.IGNORECASE)


def folders_of(root: storage.Uri) -> tuple[str, str] | None:
    """The images' and the labels' folder, if `root` has both."""
    names = {n.casefold(): n for n in storage.list_names(root)} if storage.is_folder(root) else {}
    if IMAGES not in names or LABELS not in names:
        return None
    return storage.join(root, names[IMAGES]), storage.join(root, names[LABELS])


def are_sheets(uris: Collection[str]) -> bool:
    """Whether all files are named after map sheets, as this data set's are."""
    return bool(uris) and all(_SHEET.match(uri.rpartition("/")[2]) for uri in uris)


def are_its_masks(uris: Collection[str], values: Collection[int]) -> bool:
    """A copy whose labels were renumbered is not recognised: the new order is anyone's guess."""
    return are_sheets(uris) and {BACKGROUND, *CLASSES}.issuperset(values)

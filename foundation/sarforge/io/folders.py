"""What the name of a folder says of the files in it."""

import re
from collections.abc import Sequence
from typing import Literal

from sarforge import storage

Layer = Literal["mask", "height", "reflectivity"]
LABEL_FOLDERS: dict[Layer, tuple[str, ...]] = {
    "mask": ("masks", "mask", "labels", "label", "labelhand", "gt", "lbl"),
    "height": ("heights", "height", "labels", "label"),
    "reflectivity": ("reflectivity",),
}
"""Where each layer's files are looked for, in this order."""
SPLIT_NAMES = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("validation", "val", "valid"), "validation"),
    **dict.fromkeys(("test", "testing"), "test"),
}
_LABEL_WORD = "|".join(sorted({name for names in LABEL_FOLDERS.values() for name in names}))
_ROLE = "|".join([*SPLIT_NAMES, "images?|imgs?|(un)?labell?ed"])
_ANGLE = re.compile(r"(\d+)[-_ ]?deg", re.IGNORECASE)


def _matches(pattern: str, folder: str) -> bool:
    return re.fullmatch(pattern, folder, re.IGNORECASE) is not None


def holds_labels(folder: str) -> bool:
    """Such as masks, gt or building_heights."""
    return _matches(f"(.*[-_ ])?({_LABEL_WORD})", folder)


def is_role(folder: str) -> bool:
    """Such as train or images."""
    return _matches(_ROLE, folder)


def is_acquisition(folder: str) -> bool:
    """One of the levels of MSTAR's discs: depression angle, collection, scene or serial number."""
    return _matches(rf"{_ANGLE.pattern}|col\d+|scene[-_ ]?\d+|sn_\w+", folder)


def is_container(folder: str) -> bool:
    """Such as scenes, or a date."""
    return _matches(r"scenes|chips|data|[\d\W_]+", folder)


def depression_deg(folders: Sequence[str]) -> tuple[int, int] | None:
    """The place of the first folder that is named like 17_DEG, and its angle."""
    angles = ((i, int(m[1])) for i, folder in enumerate(folders) if (m := _ANGLE.fullmatch(folder)))
    return next(angles, None)


def subfolders(uri: str) -> dict[str, str]:
    """URI of each visible folder directly in `uri`, by its name in lower case."""
    names = storage.list_names(uri) if storage.is_folder(uri) else []
    uris = {n.casefold(): storage.join(uri, n) for n in names if "." not in n}
    return {name: folder for name, folder in uris.items() if storage.is_folder(folder)}


def split_folders(uri: str) -> dict[str, str]:
    """The train, validation and test folders in `uri`, under those names."""
    return {SPLIT_NAMES[n]: folder for n, folder in subfolders(uri).items() if n in SPLIT_NAMES}


def label_location(folder: str, layer: Layer, given: str | None) -> str | None:
    """`given` is tried within `folder` first, so that one name serves every split."""
    if given:
        inside = storage.join(folder, given)
        relative = not (storage.is_remote(given) or given.startswith("/"))
        return (
            inside if relative and storage.is_folder(folder) and storage.exists(inside) else given
        )
    found = subfolders(folder)
    return next((found[name] for name in LABEL_FOLDERS[layer] if name in found), None)

"""Which chips a class data set holds: from class folders, MSTAR's CD layout or a label table."""

import posixpath
import re
import unicodedata
from collections import defaultdict

from sarforge import storage
from sarforge.errors import DataError
from sarforge.io import discover
from sarforge_eval.datasets.label_table import Entry, read_label_table
from sarforge_eval.datasets.source import split_folders

_ANGLE = re.compile(r"(\d\d)_DEG", re.IGNORECASE)
_CD_LEVEL = re.compile(r"(COL|SCENE)\d+", re.IGNORECASE)


def fold(name: str) -> str:
    """What BTR60, BTR_60 and btr-60 have in common."""
    return re.sub(r"[-_ ]", "", name.casefold())


def list_chips(data: str) -> list[Entry]:
    """Sorted, with one spelling for each class."""
    if not storage.exists(data):
        storage.check_reachable(data)
        raise DataError(f"{storage.redact(data)}: no such folder or label table.")
    if not storage.is_folder(data):
        return _respelled(read_label_table(data))
    splits = split_folders(data)
    if not splits:
        return _respelled(_list_folder(data, None))
    return _respelled([e for split, uri in splits.items() for e in _list_folder(uri, split)])


def _list_folder(folder: str, split: str | None) -> list[Entry]:
    root = storage.absolute(folder)
    root = root if storage.is_remote(root) else posixpath.normpath(root)
    entries = []
    for uri in discover(root).products:
        parts = unicodedata.normalize("NFC", uri[len(root) + 1 :]).split("/")[:-1]
        # The CD has angle/collection/scene/class, or angle/class/serial number.
        path = [root.rpartition("/")[2], *parts]
        angles = [(i, int(m[1])) for i, part in enumerate(path) if (m := _ANGLE.fullmatch(part))]
        if angles:
            parts = [part for part in path[angles[0][0] + 1 :] if not _CD_LEVEL.fullmatch(part)]
        if parts:
            entries.append(Entry(uri, parts[0], split, angles[0][1] if angles else None))
    if not entries:
        raise DataError(
            f"{storage.redact(folder)}: no images in class folders. Lay chips out as "
            "CLASS/chip, or train/CLASS/chip and test/CLASS/chip, or give a CSV file of them."
        )
    return entries


def _respelled(entries: list[Entry]) -> list[Entry]:
    """Spellings that differ only between splits or angles are one class."""
    spellings: dict[str, dict[tuple[object, ...], set[str]]] = defaultdict(lambda: defaultdict(set))
    for entry in entries:
        spellings[fold(entry.label)][entry.split, entry.depression_deg].add(entry.label)
    common: dict[str, str] = {}
    for by_part in spellings.values():
        names = sorted(set().union(*by_part.values()))
        if any(len(together) > 1 for together in by_part.values()):
            raise DataError(
                f"The classes '{names[0]}' and '{names[1]}' differ only in case or spacing. "
                "Give them one spelling, or distinct names."
            )
        common |= dict.fromkeys(names, names[0])
    return sorted(entry._replace(label=common[entry.label]) for entry in entries)

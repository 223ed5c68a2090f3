"""Which chips a class data set holds: from class folders, MSTAR's CD layout or a label table."""

import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import takewhile

from sarforge import storage
from sarforge.errors import DataError
from sarforge.io.folders import SPLIT_NAMES, depression_deg, is_acquisition, split_folders
from sarforge.io.groups import ARCHIVE
from sarforge.io.labels.legend import fold
from sarforge.io.packed import products_in
from sarforge.io.products import find_products, normal
from sarforge_eval.datasets.label_table import Entry, read_label_table


def list_chips(data: str) -> list[Entry]:
    """Sorted, with one spelling for each class."""
    if not storage.exists(data):
        storage.check_reachable(data)
        raise DataError(f"{storage.redact(data)}: no such folder or label table.")
    if ARCHIVE.fullmatch(data) and not storage.is_folder(data):
        return _respelled(_list_archive(data))
    if not storage.is_folder(data):
        return _respelled(read_label_table(data))
    splits = split_folders(data)
    if not splits:
        return _respelled(_list_folder(data, None))
    return _respelled([e for split, uri in splits.items() for e in _list_folder(uri, split)])


def _list_archive(archive: str) -> list[Entry]:
    """As if it were unpacked. A folder that holds everything is no class."""
    chips = {uri: path.split("/")[:-1] for path, uri in products_in(normal(archive)).items()}
    levels = zip(*chips.values(), strict=False)
    top = [names[0] for names in takewhile(lambda names: len(set(names)) == 1, levels)]
    splits: dict[str | None, dict[str, list[str]]] = defaultdict(dict)
    for uri, folders in chips.items():
        below = folders[len(top) :]
        split = SPLIT_NAMES.get(below[0].casefold()) if below else None
        splits[split][uri] = below[bool(split) :]
    named = {split: own for split, own in splits.items() if split} or splits
    root = "".join(top[-1:])
    return [e for split, own in named.items() for e in _entries(archive, root, own, split)]


def _list_folder(folder: str, split: str | None) -> list[Entry]:
    """An archive of several chips counts as if it were unpacked where it lies."""
    root, chips = normal(folder), {}
    for product in find_products([root])[0]:
        inside = products_in(product.uri) if ARCHIVE.fullmatch(product.uri) else {}
        for path, uri in (inside if len(inside) > 1 else {"": product.uri}).items():
            chips[uri] = product.folders + path.split("/")[:-1]
    return _entries(folder, root.rpartition("/")[2], chips, split)


def _entries(
    folder: str, root: str, chips: Mapping[str, Sequence[str]], split: str | None
) -> list[Entry]:
    """`chips` has the folders of each URI, below the one whose name is `root`."""
    entries = []
    for uri, folders in chips.items():
        parts = [unicodedata.normalize("NFC", name) for name in folders]
        # MSTAR's discs have angle/collection/scene/class, or angle/class/serial number.
        path = [root, *parts]
        if angle := depression_deg(path):
            parts = [part for part in path[angle[0] + 1 :] if not is_acquisition(part)]
        if parts:
            entries.append(Entry(uri, parts[0], split, angle[1] if angle else None))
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

"""What a data set lists beside its labels: the names of its classes, and each split's images."""

import logging
import posixpath
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from sarforge import storage
from sarforge.core.settings import read_yaml
from sarforge.core.text import read_text
from sarforge.errors import ConfigError, DataError
from sarforge.io.boxes.layout import YAML, ImageIndex, Layout, plain, split_in, stem
from sarforge.io.boxes.sheet import tidy
from sarforge.io.folders import SPLIT_NAMES

_MAX_LIST_BYTES = 64 * 2**20
_LIST_FOLDERS = ("", "imagesets", "imagesets/main")
logger = logging.getLogger(__name__)


def _lines(uri: str) -> list[str]:
    return [line.strip() for line in read_text(uri, _MAX_LIST_BYTES).rstrip().split("\n")]


def _data_yaml(layout: Layout) -> tuple[str, dict[str, Any]]:
    """Its URI and its values, or else nothing. Any YAML file at the top with `names` is one."""
    if layout.yaml:
        return layout.yaml, read_yaml(layout.yaml)
    paths = [path for path in layout.files if "/" not in path and plain(path).endswith(YAML)]
    for path in sorted(paths, key=lambda path: stem(path) not in ("data", "dataset")):
        uri = storage.join(layout.root, path)
        if stem(path) in ("data", "dataset") or "names" in read_text(uri, _MAX_LIST_BYTES):
            return uri, read_yaml(uri)
    return "", {}


def _yaml_names(uri: str, values: Mapping[str, Any]) -> dict[int, str]:
    names = values["names"]
    numbered = dict(enumerate(names)) if isinstance(names, list) else names
    if not isinstance(numbered, dict) or not all(
        str(key).isdecimal() and isinstance(name, str | int) for key, name in numbered.items()
    ):
        raise ConfigError(f"{storage.redact(uri)}: names is a list, or has `0: ship` lines.")
    if str(values.get("nc", len(numbered))) != str(len(numbered)):
        raise ConfigError(
            f"{storage.redact(uri)}: nc is {values['nc']}, but there are {len(numbered)} names."
        )
    return {int(key): tidy(name) for key, name in numbered.items()}


def class_names(layout: Layout) -> dict[int, str]:
    """By class number, from data.yaml, classes.txt or a .names file. Empty if there is none."""
    uri, values = _data_yaml(layout)
    if values.get("names"):
        return _yaml_names(uri, values)
    places = [(layout.label_root, layout.label_files), (layout.root, layout.files)]
    above, _, own = layout.root.rpartition("/")
    if split_in(own):  # one split of a set, whose names lie beside the splits
        if storage.exists(uri := storage.join(above, "data.yaml")) and "names" in read_yaml(uri):
            return _yaml_names(uri, read_yaml(uri))
        places.append((above, storage.list_names(above)))
    for root, paths in places:
        for path in sorted(paths, key=lambda path: path.count("/")):
            if f"/{plain(path)}".endswith(("/classes.txt", ".names")):
                lines = _lines(storage.join(root, path))
                return {index: tidy(name) for index, name in enumerate(lines) if name}
    return {}


def _listed(layout: Layout, path: str, index: ImageIndex) -> Iterator[str]:
    uri = storage.join(layout.root, path)
    for line in filter(None, _lines(uri)):
        if image := index.find(line, stem(path), storage.redact(uri)):
            yield image


def _entry_images(layout: Layout, entry: str, images: Sequence[str], index: ImageIndex) -> set[str]:
    """A data.yaml often holds the paths of another machine, so the longest end that fits counts."""
    parts = [part for part in plain(entry).split("/") if part not in ("", ".", "..")]
    files = {plain(path): path for path in layout.files}
    for end in ("/".join(parts[first:]) for first in range(len(parts))):
        if end in files and end.endswith(".txt"):
            return set(_listed(layout, files[end], index))
        if inside := {image for image in images if plain(image).startswith(f"{end}/")}:
            return inside
    return set() if parts else set(images)


def _members(layout: Layout, images: Sequence[str], index: ImageIndex) -> dict[str, set[str]]:
    uri, values = _data_yaml(layout)
    members: dict[str, set[str]] = {}
    for key in filter(values.get, SPLIT_NAMES):
        for entry in values[key] if isinstance(values[key], list) else [values[key]]:
            if found := _entry_images(layout, str(entry), images, index):
                members.setdefault(SPLIT_NAMES[key], set()).update(found)
            elif SPLIT_NAMES[key] == "train":
                raise DataError(f"{storage.redact(uri)}: {key}: no image is at {entry}.")
            else:
                logger.warning("%s: %s: no image is at %s.", storage.redact(uri), key, entry)
    if members:
        return members
    for path in layout.files:
        folder, name = posixpath.split(plain(path))
        is_list = name.endswith(".txt") and stem(name) in (*SPLIT_NAMES, "trainval")
        if is_list and folder in _LIST_FOLDERS:
            members.setdefault(str(split_in(name)), set()).update(_listed(layout, path, index))
    return members


def listed_splits(layout: Layout, images: Sequence[str], index: ImageIndex) -> dict[str, str]:
    """The split of each image that data.yaml or a list such as ImageSets/Main/test.txt names.

    An image that is named twice goes to the split that is held out, so that it is not learned from.
    """
    members = _members(layout, images, index)
    for split in ("validation", "test"):
        if members.get(split) and members[split] >= members.get("train", {""}):
            logger.warning("The %s split holds every training image, so it is not used.", split)
            del members[split]
    if both := members.get("train", set()) & members.get("test", set()):
        logger.warning("%d images are in both train and test, and count as test.", len(both))
    if members and "train" not in members:
        members["train"] = set(images)
    return {i: split for split in ("train", "validation", "test") for i in members.get(split, ())}

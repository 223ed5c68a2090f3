"""COCO's JSON: one file for many images.

A `bbox` is left, top, width and height, from the outer corner of the first pixel.
"""

import json
import re
from collections.abc import Callable
from functools import partial
from typing import Any

from sarforge import storage
from sarforge.core.text import read_text
from sarforge.errors import DataError, ReadError
from sarforge.io.boxes.sheet import Mark, Sheet, bounds, line_finder, number, tidy

MAX_BYTES = 256 * 2**20
MAX_VALUES = 20_000_000


def looks_like_coco(start: str) -> bool:
    """From the start of a file. COCO's captions do not count."""
    return '"caption"' not in start and re.search(r'"(file_name|category_id)"', start) is not None


def _parsed(source: str, text: str) -> Any:
    if sum(map(text.count, ",[{")) > MAX_VALUES:
        raise ReadError(f"{source}: has more than the limit of {MAX_VALUES:,} values.")
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise ReadError(f"{source}: line {error.lineno}: not valid JSON ({error.msg}).") from None
    except (RecursionError, ValueError):
        raise ReadError(f"{source}: not valid JSON (too deep, or a number too long).") from None


def _entries(record: Any, key: str, source: str, *needed: str) -> list[dict[str, Any]]:
    if not isinstance(record, dict) or not isinstance(entries := record.get(key), list):
        raise ReadError(f'{source}: has no list of "{key}", which a COCO file needs.')
    for count, entry in enumerate(entries, 1):
        for field in needed:
            if not isinstance(entry, dict) or not isinstance(entry.get(field), str | int | float):
                raise ReadError(f'{source}: entry {count} of "{key}" has no "{field}".')
    return entries


def _by_id(entries: list[dict[str, Any]], key: str, source: str) -> dict[str, dict[str, Any]]:
    found: dict[str, dict[str, Any]] = {}
    for entry in entries:
        if found.setdefault(str(entry["id"]), entry) != entry:
            raise ReadError(f'{source}: two entries of "{key}" have the id {entry["id"]}.')
    return found


def _numbers(values: Any, place: Callable[[], str]) -> list[float]:
    if not isinstance(values, list):
        raise ReadError(f"{place()}: expected a list of numbers, not {repr(values)[:40]}.")
    return [number(str(value), place) for value in values]


def _corners(entry: dict[str, Any], place: Callable[[], str]) -> tuple[tuple[float, ...], bool]:
    """And whether they bound an outline."""
    if box := entry.get("bbox"):
        if len(box := _numbers(box, place)) != 4:
            raise ReadError(f"{place()}: a bbox is left, top, width and height, not {box[:9]}.")
        return (box[0], box[1], box[0] + box[2], box[1] + box[3]), False
    rings = entry.get("segmentation")
    points = [x for ring in rings for x in _numbers(ring, place)] if isinstance(rings, list) else []
    if len(points) < 6 or len(points) % 2:
        raise ReadError(f"{place()}: has neither a bbox nor a polygon.")
    return bounds(points), True


def _place(source: str, text: str, index: int) -> str:
    line = line_finder(source, text, r'"category_id"\s*:', index)()
    return f"{line}, annotation {index + 1}"


def read_coco(uri: str) -> dict[str, Sheet]:
    """The labels of each image that the file lists, by its `file_name`."""
    source, text = storage.redact(uri), read_text(uri, MAX_BYTES)
    record = _parsed(source, text)
    images = _by_id(_entries(record, "images", source, "id", "file_name"), "images", source)
    classes = _by_id(_entries(record, "categories", source, "id", "name"), "categories", source)
    marks: dict[str, list[Mark]] = {key: [] for key in images}
    annotations = _entries(record, "annotations", source, "image_id", "category_id")
    for index, entry in enumerate(annotations):
        place = partial(_place, source, text, index)
        for key, known, listed in (
            ("image", images, "images"),
            ("category", classes, "categories"),
        ):
            if str(entry[f"{key}_id"]) not in known:
                raise DataError(
                    f'{place()}: its {key}_id, {entry[f"{key}_id"]}, is not among the "{listed}".'
                )
        name = tidy(classes[str(entry["category_id"])]["name"])
        difficult, crowd = (entry.get(key) in (1, "1") for key in ("difficult", "iscrowd"))
        marks[str(entry["image_id"])].append(
            Mark(place, name, *_corners(entry, place), difficult, crowd)
        )
    sheets: dict[str, Sheet] = {}
    for key, image in images.items():
        if (name := str(image["file_name"])) in sheets:
            raise ReadError(f'{source}: two entries of "images" have the file_name {name}.')
        rows, cols = _numbers([image.get("height") or 0, image.get("width") or 0], lambda: source)
        sheets[name] = Sheet(source, marks[key], (rows, cols) if rows and cols else None)
    return sheets

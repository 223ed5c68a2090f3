"""YOLO's and DOTA's text files: one for each image, with a line for each target.

YOLO has a class number, and then shares of the image's width and height: a box's centre, width and
height, or the points of a rotated box or a polygon. DOTA has four points in pixels, a class name
and, optionally, a difficulty.
"""

import re
from collections.abc import Callable, Mapping
from functools import partial

from sarforge import storage
from sarforge.core.text import read_text
from sarforge.errors import DataError, ReadError
from sarforge.io.boxes.sheet import MAX_BOXES, Mark, Sheet, bounds, is_number, number

MAX_BYTES = 16 * 2**20
_NO_TARGET = re.compile(r"#|imagesource:|gsd:|acquisition dates?:|$", re.IGNORECASE)
_MAX_SHARE = 2.0
"""The corner of a rotated box may lie outside its image, but not by this much."""


def _words(line: str) -> list[str]:
    words = re.split(r"[\s;]+", line.strip(";"))
    if len(words) == 1 or words[0].endswith(","):  # commas separate, and mark no decimals
        return re.split(r"[\s,]+", line.strip(","))
    return words


def _lines(text: str) -> list[tuple[int, list[str]]]:
    lines = enumerate(map(str.strip, text.split("\n")), 1)
    return [(count, _words(line)) for count, line in lines if not _NO_TARGET.match(line)]


def looks_like_boxes(start: str) -> bool:
    """True if the first lines of a text file begin as YOLO's or DOTA's do."""
    return any(len(w) >= 5 and all(map(is_number, w[:5])) for _, w in _lines(start)[:1])


def _is_dota(words: list[str]) -> bool:
    if len(words) < 9 or not all(map(is_number, words[:8])):
        return False
    return not is_number(words[8]) or (len(words) == 10 and words[9] in ("0", "1", "2"))


def _dota_mark(words: list[str], place: Callable[[], str]) -> Mark:
    points, rest = [number(word, place) for word in words[:8]], words[8:]
    has_level = len(rest) > 1 and rest[-1].isdecimal()
    name = " ".join(rest[:-1] if has_level else rest)
    return Mark(place, name, bounds(points), True, has_level and rest[-1] != "0")


def _yolo_mark(words: list[str], place: Callable[[], str], names: Mapping[int, str]) -> Mark:
    if len(words) < 5 or len(words) % 2 == 0:
        raise ReadError(
            f"{place()}: has {len(words)} values. YOLO has a class, and then centre x, centre y, "
            "width and height, or three or more points. DOTA has four points and a class."
        )
    index, *shares = (number(word, place) for word in words)
    if index < 0 or not index.is_integer() or (names and index not in names):
        known = f"The classes are numbered {min(names)} to {max(names)}." if names else ""
        raise DataError(f"{place()}: there is no class {index:g}. {known}".strip())
    if max(map(abs, shares)) > _MAX_SHARE:
        raise DataError(
            f"{place()}: the box lies outside its image. YOLO's values are shares of the image's "
            "width and height, from 0 to 1, and not pixels."
        )
    name = names.get(int(index), str(int(index)))
    if len(shares) > 4:
        return Mark(place, name, bounds(shares), is_outline=True)
    x, y, width, height = shares
    return Mark(place, name, (x - width / 2, y - height / 2, x + width / 2, y + height / 2))


def read_lines(uri: str, names: Mapping[int, str]) -> Sheet:
    """`names` are those of YOLO's class numbers. Without them, a class is named by its number."""
    source, text = storage.redact(uri), read_text(uri, MAX_BYTES)
    if text.count("\n") > 2 * MAX_BOXES:
        raise ReadError(f"{source}: has more than the limit of {MAX_BOXES:,} boxes.")
    lines, marks = _lines(text), []
    is_dota = bool(lines) and _is_dota(lines[0][1])
    for count, words in lines:
        place = partial("{}: line {}".format, source, count)
        if is_dota and not _is_dota(words):
            raise ReadError(f"{place()}: is not four points and a class, as the first box is.")
        marks.append(_dota_mark(words, place) if is_dota else _yolo_mark(words, place, names))
    return Sheet(source, marks, is_relative=not is_dota)

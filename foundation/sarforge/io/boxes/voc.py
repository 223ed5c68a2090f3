"""Pascal VOC's XML: one file for each image.

The development kit counts pixels from 1, and a box includes its last row and column. So `xmin` 1
and `xmax` 10 span the first ten columns. Many sets count from 0 instead, which `recounted` detects.
"""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace

from sarforge import storage
from sarforge.core.text import read_text
from sarforge.errors import ReadError
from sarforge.io.boxes.sheet import Mark, Sheet, bounds, line_finder, number, tidy
from sarforge.io.containers.markup import MAX_XML_BYTES, Node, parse_xml
from sarforge.io.containers.source import Source

_FLAGS = {"": False, "0": False, "false": False, "unspecified": False, "1": True, "true": True}
_POINTS = [f"{axis}{index}" for index in "1234" for axis in "xy"]
_DECLARATION = re.compile(r"\s*<\?xml[^>]*>")


def looks_like_voc(start: str) -> bool:
    """From the start of a file."""
    return re.search(r"<annotation[\s/>]", start, re.IGNORECASE) is not None and (
        re.search(r"<(object|filename|size)[\s/>]|<annotation\s*(/>|>\s*</)", start, re.IGNORECASE)
        is not None
    )


def _corners(target: Node, place: Callable[[], str]) -> tuple[tuple[float, ...], bool]:
    """And whether they bound an outline."""

    def values(box: str, *keys: str) -> list[float]:
        if missing := [key for key in keys if not target.get(f"{box}/{key}")]:
            raise ReadError(f"{place()}: this object's <{box}> has no <{missing[0]}>.")
        return [number(target.get(f"{box}/{key}"), place) for key in keys]

    if not target.get("bndbox/xmin"):
        for box in ("rotated_bndbox", "polygon", "bndbox"):
            if target.get(f"{box}/x4"):
                return bounds(values(box, *_POINTS)), True
        if target.all("robndbox"):  # roLabelImg's, with the angle in radians
            x, y, width, height, angle = values("robndbox", "cx", "cy", "w", "h", "angle")
            cos, sin = abs(math.cos(angle)), abs(math.sin(angle))
            across, down = (width * cos + height * sin) / 2, (width * sin + height * cos) / 2
            return (x - across, y - down, x + across, y + down), True
    left, top, right, bottom = values("bndbox", "xmin", "ymin", "xmax", "ymax")
    return (left - 1, top - 1, right, bottom), False


def _text(uri: str) -> str:
    """Labelling programs on Windows write their code page, and may declare it."""
    try:
        return read_text(uri, MAX_XML_BYTES)
    except ReadError as error:
        content = Source(uri).content(MAX_XML_BYTES)
        if not (declared := re.match(rb"\s*<\?xml[^>]*encoding=.([\w-]+)", content)):
            raise
        try:
            return content.decode(declared[1].decode())
        except (LookupError, ValueError):
            raise error from None


def read_voc(uri: str) -> Sheet:
    """One image's boxes. An empty file has none."""
    source, text = storage.redact(uri), _text(uri)
    if not text.strip():
        return Sheet(source, [])
    if declaration := _DECLARATION.match(text):  # its encoding is no longer true
        text = "\n" * declaration[0].count("\n") + text[declaration.end() :]
    root, marks = parse_xml(Source(uri), text.encode()), []
    if root.element.tag != "annotation":
        raise ReadError(f"{source}: is no Pascal VOC file, whose outer element is <annotation>.")
    for index, target in enumerate(root.all(".//object")):
        place = line_finder(source, text, r"<object[\s/>]", index)
        if not (name := tidy(target.get("name"))):
            raise ReadError(f"{place()}: this object has no <name>.")
        if (difficult := _FLAGS.get(target.get("difficult").lower())) is None:
            raise ReadError(f"{place()}: <difficult> is 0 or 1, not '{target.get('difficult')}'.")
        marks.append(Mark(place, name, *_corners(target, place), difficult))
    size = line_finder(source, text, "<size", 0)
    rows, cols = (number(root.get(f"size/{key}") or "0", size) for key in ("height", "width"))
    return Sheet(source, marks, (rows, cols) if rows and cols else None)


def recounted(sheets: Sequence[Sheet], shapes: Sequence[tuple[int, int]]) -> list[Sheet]:
    """The sheets of a whole set, counted from 0 if any box starts there. `shapes` are the images'.

    The maxima are then taken for a box's far edges, unless the set's boxes stop one short of the
    images' far edges, which shows that they are its last pixels.
    """
    upright = [
        (mark.corners, shape)
        for sheet, shape in zip(sheets, shapes, strict=True)
        for mark in sheet.marks
        if not mark.is_outline
    ]
    if not any(-1 in corners[:2] for corners, _ in upright):
        return list(sheets)
    are_pixels = min(min(cols - box[2], rows - box[3]) for box, (rows, cols) in upright) == 1
    note = "A box starts at 0, so pixels are counted from 0 and not, as in Pascal VOC, from 1."

    def moved(mark: Mark) -> Mark:
        left, top, right, bottom = mark.corners
        corners = (left + 1, top + 1, right + are_pixels, bottom + are_pixels)
        return mark if mark.is_outline else mark._replace(corners=corners)

    return [replace(sheet, marks=[*map(moved, sheet.marks)], notes=(note,)) for sheet in sheets]

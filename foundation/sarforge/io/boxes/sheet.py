"""What a label file says of one image, in any format, and the checks that make it `Boxes`."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sarforge.errors import DataError, ReadError
from sarforge.io.boxes.boxes import Boxes
from sarforge.io.labels.legend import fold

MAX_BOXES = 100_000
"""Of one image."""
OUTLINE_NOTE = "Rotated boxes and polygons are read as their upright bounds."
_OVERSHOOT = 2.0
"""Pixels by which an upright box may pass its image's edge, as rounding and counting from 1 do."""
_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]{1,2})?")


class Mark(NamedTuple):
    """One labelled target."""

    place: Callable[[], str]
    """Gives its file and line. Only a message needs that, and in JSON it is slow to find."""
    name: str
    corners: Sequence[float]
    """Left, top, right and bottom, from the first pixel's outer corner."""
    is_outline: bool = False
    """True for the bounds of a rotated box or a polygon, which may well pass the image's edge."""
    difficult: bool = False
    crowd: bool = False


def bounds(coordinates: Sequence[float]) -> tuple[float, float, float, float]:
    """Of x₁, y₁, x₂, y₂, ..."""
    xs, ys = coordinates[::2], coordinates[1::2]
    return min(xs), min(ys), max(xs), max(ys)


def tidy(name: object) -> str:
    """A class's name with plain, single spaces."""
    return " ".join(str(name).split())


def is_number(text: str) -> bool:
    """Whether a label file's word is a decimal number."""
    return len(text) < 100 and _NUMBER.fullmatch(text) is not None


def number(text: str, place: Callable[[], str]) -> float:
    """A decimal comma is accepted, since programs write one in many locales."""
    if not is_number(text):
        raise ReadError(f"{place()}: '{text[:40]}' is not a number.")
    return float(text.replace(",", "."))


def line_finder(name: str, text: str, pattern: str, index: int) -> Callable[[], str]:
    """Gives the file's name and the line on which `pattern` matches for the `index`th time."""

    def place() -> str:
        starts = [found.start() for found in re.finditer(pattern, text, re.IGNORECASE)]
        if index >= len(starts):
            return name
        line = text.count("\n", 0, starts[index]) + 1
        return f"{name}: line {line}"

    return place


@dataclass(frozen=True, eq=False)
class Sheet:
    """The labels of one image."""

    source: str
    marks: Sequence[Mark]
    shape: tuple[float, float] | None = None
    """The image's (rows, cols), if the file states them."""
    is_relative: bool = False
    """True if the corners are shares of the image's width and height."""
    notes: tuple[str, ...] = ()

    def boxes(self, shape: tuple[int, int], image: str, indices: Mapping[str, int]) -> Boxes:
        """On an image of (rows, cols). `indices` has each class under its folded name."""
        rows, cols = shape
        if self.shape and self.shape != shape:
            raise DataError(
                f"{self.source}: is for an image {self.shape[1]:g} wide and {self.shape[0]:g} "
                f"high, but {image} is {cols} wide and {rows} high. Was it resized after labelling?"
            )
        if len(self.marks) > MAX_BOXES:
            raise ReadError(f"{self.source}: has more than the limit of {MAX_BOXES:,} boxes.")
        limits = np.array([cols, rows] * 2)
        corners = np.array([mark.corners for mark in self.marks], float).reshape(-1, 4)
        corners = (corners * limits if self.is_relative else corners).round(2)
        for mark, box in zip(self.marks, corners, strict=True):
            inside = box.clip(0, limits)
            is_far = not mark.is_outline and np.abs(box - inside).max() > _OVERSHOOT
            if is_far or (inside[2:] <= inside[:2]).any():
                fault = f"leaves {image}, which is {cols} wide and {rows} high"
                fault = fault if (box[2:] > box[:2]).all() else "has no area"
                span = "from column {:g}, row {:g} to column {:g}, row {:g}".format(*box)
                raise DataError(f"{mark.place()}: the box {span} {fault}.")
        return Boxes.of(
            corners.clip(0, limits),
            [indices[fold(mark.name)] for mark in self.marks],
            difficult=[mark.difficult for mark in self.marks],
            crowd=[mark.crowd for mark in self.marks],
        )

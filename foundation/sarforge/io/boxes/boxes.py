"""Upright boxes around targets, whether labelled or found."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sarforge.io.image import Window

_WHOLE_SHARE = 0.5
"""A target of which a window shows less than this is too hard to be asked for."""


@dataclass(frozen=True, eq=False)
class Boxes:
    """The boxes of one image. Indexing gives some of them."""

    corners: np.ndarray
    """(boxes, 4) col_min, row_min, col_max and row_max, from the first pixel's outer corner."""
    classes: np.ndarray
    """The index of each box's class."""
    scores: np.ndarray
    """From 0 to 1 for a detection, and 1 for a label."""
    difficult: np.ndarray
    """True for a target that a detector may find or miss without effect on its score."""
    crowd: np.ndarray
    """True for a box around many targets. Detections inside it are not scored."""

    @classmethod
    def of(
        cls,
        corners: ArrayLike = (),
        classes: ArrayLike = 0,
        scores: ArrayLike = 1.0,
        difficult: ArrayLike = False,
        crowd: ArrayLike = False,
    ) -> "Boxes":
        """Build boxes from their corners. Any other argument may be one value for all."""
        corners = np.asarray(corners, float).reshape(-1, 4)
        given = ((classes, int), (scores, float), (difficult, bool), (crowd, bool))
        return cls(corners, *(np.full(len(corners), values, kind) for values, kind in given))

    @classmethod
    def joined(cls, parts: Sequence["Boxes"]) -> "Boxes":
        """Return the boxes of all the parts, in order."""
        parts = parts or [cls.of()]
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def __len__(self) -> int:
        return len(self.corners)

    def __getitem__(self, chosen: Any) -> "Boxes":
        return Boxes(*(getattr(self, field.name)[chosen] for field in fields(self)))

    @property
    def centres(self) -> np.ndarray:
        """(boxes, 2) column and row."""
        return (self.corners[:, :2] + self.corners[:, 2:]) / 2

    @property
    def sizes(self) -> np.ndarray:
        """(boxes, 2) width and height."""
        return self.corners[:, 2:] - self.corners[:, :2]

    @property
    def counted(self) -> np.ndarray:
        """True for each target that a detector must find."""
        return ~(self.difficult | self.crowd)

    def moved(self, cols: float, rows: float) -> "Boxes":
        """Return the boxes shifted to the right and down."""
        return replace(self, corners=self.corners + np.tile([cols, rows], 2))

    def transposed(self) -> "Boxes":
        """Return the boxes with rows and columns exchanged."""
        return replace(self, corners=self.corners[:, [1, 0, 3, 2]])

    def clipped(self, shape: Sequence[int]) -> "Boxes":
        """Return the boxes cut to an image of (rows, cols)."""
        return replace(self, corners=self.corners.clip(0, [shape[1], shape[0]] * 2))

    def within(self, window: Window) -> "Boxes":
        """Return what a window shows, in its own pixels. A mere end of a target is `difficult`."""
        seen = self.moved(-window.col, -window.row).clipped(window[2:])
        share = seen.sizes.prod(1) / self.sizes.prod(1)
        return replace(seen, difficult=self.difficult | (share < _WHOLE_SHARE))[share > 0]

"""The size of pixels on the ground. A model knows objects only at the scale that it learned."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

T = TypeVar("T")
Spacing = Sequence[float] | None
SCALE_GAP = 1.9
"""Pixel sizes that differ by more than this factor are different scales, as 10 m and 20 m are."""


def pixel_size(spacing: Spacing) -> float | None:
    """The side of a square of one pixel's area, in metres."""
    return math.sqrt(spacing[0] * spacing[1]) if spacing else None


def is_far(size: float | None, other: float | None) -> bool:
    """False if either is unknown."""
    return bool(size and other and max(size / other, other / size) > SCALE_GAP)


def split_by_scale(
    items: Sequence[T], spacing_of: Callable[[T], Spacing]
) -> list[tuple[float | None, list[T]]]:
    """Groups of one scale with their median size, the largest first. That takes the unknown."""
    sizes = [pixel_size(spacing_of(item)) or 0 for item in items]
    groups: list[list[int]] = []
    for index in sorted(filter(sizes.__getitem__, range(len(items))), key=sizes.__getitem__):
        if not groups or is_far(sizes[index], sizes[groups[-1][0]]):
            groups.append([])
        groups[-1].append(index)
    found: list[tuple[float | None, list[T]]] = [
        (sizes[group[len(group) // 2]], [items[index] for index in group])
        for group in sorted(groups, key=len, reverse=True)
    ] or [(None, [])]
    found[0][1].extend(item for item, size in zip(items, sizes, strict=True) if not size)
    return found


@dataclass(frozen=True)
class ScaleRule:
    """The pixel sizes that a model has learned from."""

    sizes: tuple[float | None, ...] = ()
    """The pixel size of each training sensor; None where it is not known."""

    def warning(self, spacing: Spacing) -> str:
        """A warning if the spacing is far from every training sensor's, and otherwise nothing."""
        size = pixel_size(spacing)
        if not size or not self.sizes or not all(is_far(size, known) for known in self.sizes):
            return ""
        nearest = min(filter(None, self.sizes), key=lambda known: abs(math.log(known / size)))
        return (
            f"Pixels of {size:.3g} m are far from the scale the model learned, {nearest:.3g} m. "
            f"Resample detected images with --spacing {nearest:.3g} (spacing= in Python)."
        )

    doubt = warning

"""Side-looking geometry: from a relief on the ground to reflectivity in slant range.

The radar flies down the rows and looks towards higher columns. Slant range is sampled so that flat
ground keeps its columns. A point at height h then lands h·cot(incidence) nearer (layover), and
hides the ground for h·tan(incidence) behind it (shadow).
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

_DOUBLE_BOUNCE = 1.5
"""Return of the corner between ground and a wall that faces the radar, over that of the wall."""


@dataclass(frozen=True, eq=False)
class Relief:
    """Three (rows, cols) float maps on the ground. Generators draw into them."""

    height_m: np.ndarray
    backscatter: np.ndarray
    """Of the top surface; 1 is average open ground."""
    wall: np.ndarray
    """Backscatter of vertical faces; 0 for foliage, which has none and so no double bounce."""

    @classmethod
    def flat(cls, backscatter: np.ndarray) -> "Relief":
        return cls(np.zeros(backscatter.shape), backscatter, np.zeros(backscatter.shape))


def layover_px(height_m: np.ndarray, pixel_m: float, incidence_deg: float) -> np.ndarray:
    """The pixels by which a point at that height moves towards the sensor."""
    return height_m / (pixel_m * math.tan(math.radians(incidence_deg)))


def shadow_height_m(height_m: np.ndarray, pixel_m: float, incidence_deg: float) -> np.ndarray:
    """For each cell, the height under which nearer cells hide it from the radar."""
    descent = np.arange(height_m.shape[1]) * pixel_m / math.tan(math.radians(incidence_deg))
    horizon = np.maximum.accumulate(height_m + descent, axis=1)
    return np.pad(horizon[:, :-1], ((0, 0), (1, 0))) - descent


def deposit(
    shape: tuple[int, ...], rows: np.ndarray, cols: np.ndarray, power: np.ndarray
) -> np.ndarray:
    """Sum `power` at whole rows and fractional columns. What falls outside `shape` is lost."""
    left = np.floor(cols).astype(int)
    total = np.zeros(shape[0] * shape[1])
    for col, share in ((left, left + 1 - cols), (left + 1, cols - left)):
        inside = (col >= 0) & (col < shape[1]) & (rows >= 0) & (rows < shape[0])
        total += np.bincount((rows * shape[1] + col)[inside], (power * share)[inside], total.size)
    return total.reshape(shape)


def project(relief: Relief, pixel_m: float, incidence_deg: float) -> np.ndarray:
    """(rows, cols) reflectivity in slant range: top surfaces, walls and double bounce."""
    height, shape = relief.height_m, relief.height_m.shape
    shadow = shadow_height_m(height, pixel_m, incidence_deg)

    def landing(cols: np.ndarray, height_m: np.ndarray) -> np.ndarray:
        return cols - layover_px(height_m, pixel_m, incidence_deg)

    rows, cols = np.nonzero(height >= shadow)
    tops = deposit(shape, rows, landing(cols, height[rows, cols]), relief.backscatter[rows, cols])

    in_front = np.pad(height[:, :-1], ((0, 0), (1, 0)), mode="edge")
    lit_from = np.maximum(in_front, shadow)
    at = rows, cols = np.nonzero((height > lit_from + 0.2) & (relief.wall > 0))
    near, far = (np.maximum(landing(cols, h[at]), 0) for h in (height, lit_from))
    edges = deposit(shape, rows, near, relief.wall[at]) - deposit(shape, rows, far, relief.wall[at])
    walls = np.maximum(edges.cumsum(axis=1), 0)

    # The corner returns most when the wall runs along the track, and only if its foot is lit.
    along, across = (ndimage.gaussian_filter(height, 1.2, order=o)[at] for o in ((1, 0), (0, 1)))
    facing = across**2 / (along**2 + across**2 + 1e-12)
    power = _DOUBLE_BOUNCE * relief.wall[at] * (far - near) * (0.15 + facing**6)
    corners = deposit(shape, rows, far, power * (shadow[at] <= in_front[at]))
    return tops + walls + corners


def footprint(
    shape: tuple[int, ...],
    centre: tuple[float, float],
    size: tuple[float, float],
    heading: float,
    rounded: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """Rows and columns under a rectangle or ellipse of (length, width) pixels.

    At `heading` 0 its length runs down the rows.
    """
    reach = math.hypot(*size) / 2 + 1
    rows, cols = (
        np.arange(max(0, int(middle - reach)), min(side, int(middle + reach) + 1))
        for middle, side in zip(centre, shape, strict=True)
    )
    down, right = rows[:, None] - centre[0], cols[None, :] - centre[1]
    cos, sin = math.cos(heading), math.sin(heading)
    along = np.abs(down * cos + right * sin) / max(size[0] / 2, 0.5)
    across = np.abs(right * cos - down * sin) / max(size[1] / 2, 0.5)
    inside = np.nonzero((np.hypot if rounded else np.maximum)(along, across) <= 1)
    return rows[inside[0]], cols[inside[1]]


def turn(along: Any, across: Any, heading: float) -> tuple[Any, Any]:
    """Offsets in an object's own frame, as (down, right) in the image."""
    cos, sin = math.cos(heading), math.sin(heading)
    return along * cos - across * sin, along * sin + across * cos

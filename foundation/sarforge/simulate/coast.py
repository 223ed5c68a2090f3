"""A sea with ships and platforms, beside land whose buildings are as bright as they are."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from sarforge.simulate.clutter import fields, from_db, smooth_noise
from sarforge.simulate.sensor import Sensor

SEA_TARGETS = ("ship", "platform")
_PLATFORM_SHARE = 0.25
_PIXELS_PER_TARGET, _PIXELS_PER_BUILDING = 8000, 2500
_CLEARANCE = 4
"""Pixels of open water around each target's box."""


@dataclass(frozen=True, eq=False)
class Coast:
    """A simulated coastal scene and its truth."""

    image: np.ndarray
    """(rows, cols) complex64."""
    land: np.ndarray
    """(rows, cols) bool."""
    corners: np.ndarray
    """(targets, 4) col_min, row_min, col_max and row_max, from the first pixel's outer corner."""
    classes: np.ndarray
    """Indices into `SEA_TARGETS`."""


def _outline(length: float, width: float, bow: float, heading: float) -> np.ndarray:
    """The pixels of a rectangle whose last `bow` of its length is pointed, cut to their bounds."""
    reach = int(np.hypot(length, width) / 2) + 1
    down, right = np.mgrid[-reach : reach + 1, -reach : reach + 1]
    along = right * np.cos(heading) + down * np.sin(heading)
    across = down * np.cos(heading) - right * np.sin(heading)
    taper = np.clip((length / 2 - along) / (bow * length), 0.3, 1) if bow else 1
    inside = (np.abs(along) <= length / 2) & (np.abs(across) <= taper * width / 2)
    return inside[ndimage.find_objects(inside.astype(int))[0]]


def _target(rng: np.random.Generator) -> tuple[int, np.ndarray]:
    heading = rng.uniform(0, 2 * np.pi)
    if rng.random() < _PLATFORM_SHARE:
        side = rng.uniform(12, 22)
        return SEA_TARGETS.index("platform"), _outline(side, side, 0, heading)
    length = 14 * 5 ** rng.random()
    width = max(length / rng.uniform(4.5, 7), 3)
    return SEA_TARGETS.index("ship"), _outline(length, width, 0.25, heading)


def coast(sensor: Sensor, side: int, rng: np.random.Generator) -> Coast:
    """Up to half of the scene is land. The sea's brightness varies with the wind."""
    relief = smooth_noise(side, side / 3, rng) + 0.15 * smooth_noise(side, 12, rng)
    land = relief > np.quantile(relief, min(rng.uniform(0.5, 1.2), 1))
    sea_db = rng.uniform(-14, -6) + 2 * smooth_noise(side, 60, rng) + smooth_noise(side, 5, rng)
    reflectivity = np.where(land, fields(side, sensor.pixel_m, rng), from_db(sea_db))

    def spot(shape: np.ndarray) -> tuple[slice, slice]:
        row, col = (int(rng.integers(side - size + 1)) for size in shape.shape)
        return slice(row, row + shape.shape[0]), slice(col, col + shape.shape[1])

    def paint(shape: np.ndarray, at: tuple[slice, slice]) -> None:
        reflectivity[at][shape] = from_db(rng.uniform(6, 14) + rng.normal(0, 3, shape.sum()))

    for _ in range(side**2 // _PIXELS_PER_BUILDING):
        building = _outline(rng.uniform(8, 40), rng.uniform(4, 12), 0, rng.uniform(0, np.pi))
        if land[at := spot(building)].all():
            paint(building, at)
    taken, corners, classes = land.copy(), [], []
    for _ in range(side**2 // _PIXELS_PER_TARGET):
        kind, shape = _target(rng)
        rows, cols = at = spot(shape)
        around = tuple(slice(max(s.start - _CLEARANCE, 0), s.stop + _CLEARANCE) for s in at)
        if not taken[around].any():
            paint(shape, at)
            taken[at] = True
            corners.append((cols.start, rows.start, cols.stop, rows.stop))
            classes.append(kind)
    image = sensor.observe(reflectivity, rng).astype(np.complex64)
    return Coast(image, land, np.array(corners, float).reshape(-1, 4), np.array(classes, int))

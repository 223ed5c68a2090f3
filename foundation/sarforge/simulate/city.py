"""A town among fields: streets, buildings, trees, water and parked vehicles, with exact labels."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from sarforge.simulate.clutter import fields, from_db, smooth_noise
from sarforge.simulate.geometry import Relief, footprint, layover_px, project, turn
from sarforge.simulate.sensor import Sensor
from sarforge.simulate.vehicles import VEHICLES

LAND_COVER = ("ground", "building", "road", "tree", "water")
_GROUND, _BUILDING, _ROAD, _TREE, _WATER = range(len(LAND_COVER))


@dataclass(frozen=True, eq=False)
class City:
    """(rows, cols) maps in slant range."""

    image: np.ndarray
    """complex64."""
    reflectivity: np.ndarray
    """The image's expected intensity."""
    cover: np.ndarray
    """uint8 index into `LAND_COVER`. A building covers its footprint and its layover."""
    height_m: np.ndarray
    """Of the tallest building that covers the pixel; 0 elsewhere."""


def city(
    sensor: Sensor,
    side: int,
    rng: np.random.Generator,
    built: float = 0.7,
    vehicles: int = 0,
    date: np.random.Generator | None = None,
) -> City:
    """`built` is the share of street blocks that hold buildings.

    If given, `date` draws the crops, the backscatter of each surface and the speckle, so that equal
    states of `rng` give one place as it looks at different times.
    """
    pixel_m, date = sensor.pixel_m, date or rng
    relief, cover = Relief.flat(fields(side, pixel_m, date)), np.zeros((side, side), np.uint8)
    _water(relief, cover, pixel_m, rng, date)
    heading = rng.uniform(0, np.pi / 2)
    for centre, size in _streets(relief, cover, pixel_m, heading, rng, date):
        if rng.random() < built:
            _block(relief, cover, centre, size, pixel_m, heading, rng, date)
    _trees(relief, cover, pixel_m, rng, date)
    for _ in range(vehicles):
        row, col = rng.integers(side, size=2)
        if cover[row, col] in (_GROUND, _ROAD):
            vehicle = list(VEHICLES.values())[rng.integers(len(VEHICLES))]
            vehicle.draw(relief, (row, col), rng.uniform(0, 2 * np.pi), pixel_m)
    reflectivity = project(relief, pixel_m, sensor.incidence_deg)
    height_m = _laid_over(relief.height_m * (cover == _BUILDING), sensor)
    cover[_laid_over(relief.height_m * (cover == _TREE), sensor) > 0] = _TREE
    cover[height_m > 0] = _BUILDING
    image = sensor.observe(reflectivity, date)
    return City(image, sensor.expected_intensity(reflectivity), cover, height_m)


def _laid_over(height_m: np.ndarray, sensor: Sensor) -> np.ndarray:
    """Each solid's height, over all the pixels that any of its points lands in."""
    reach = np.rint(layover_px(height_m, sensor.pixel_m, sensor.incidence_deg))
    projected = height_m.astype(np.float32)
    for shift in range(1, int(reach.max()) + 1):
        nearer = projected[:, :-shift]
        np.maximum(nearer, (height_m * (reach >= shift))[:, shift:], out=nearer)
    return projected


def _water(
    relief: Relief,
    cover: np.ndarray,
    pixel_m: float,
    rng: np.random.Generator,
    date: np.random.Generator,
) -> None:
    terrain = smooth_noise(len(cover), min(70 / pixel_m, len(cover) / 4), rng)
    wet = (terrain < -1.6) | (np.abs(terrain - 1) < rng.uniform(-0.1, 0.15))
    cover[wet], relief.backscatter[wet] = _WATER, from_db(date.uniform(-18, -11))


def _streets(
    relief: Relief,
    cover: np.ndarray,
    pixel_m: float,
    heading: float,
    rng: np.random.Generator,
    date: np.random.Generator,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Draws an uneven grid, and yields the centre and size of each block, in pixels."""
    side, spans = len(cover), []
    for axis in (0, 1):
        gaps = rng.uniform(55, 110, int(side * pixel_m / 35) + 3) / pixel_m
        lines = gaps.cumsum() - gaps.sum() * rng.uniform(0.5, 0.6)
        widths = rng.uniform(6, 14, len(lines)) / pixel_m
        down, right = np.indices(cover.shape) - side / 2
        offset = turn(down, right, -heading)[axis]
        for line, width in zip(lines, widths, strict=True):
            road = (np.abs(offset - line) < width / 2) & (cover != _WATER)
            cover[road], relief.backscatter[road] = _ROAD, from_db(date.uniform(-12, -5))
        spans.append(list(zip((lines + widths / 2)[:-1], (lines - widths / 2)[1:], strict=True)))
    for span in product(*spans):
        start, stop = np.array(span).T
        along, across = (start + stop) / 2
        yield side / 2 + np.array(turn(along, across, heading)), stop - start


def _block(
    relief: Relief,
    cover: np.ndarray,
    centre: np.ndarray,
    size: np.ndarray,
    pixel_m: float,
    heading: float,
    rng: np.random.Generator,
    date: np.random.Generator,
) -> None:
    """Materials are drawn apart from heights, and roofs are as often darker than the ground as
    brighter. So only the lengths of layover and shadow tell a building's height.
    """
    lots = np.maximum(1, np.rint(size * pixel_m / rng.uniform(28, 55))).astype(int)
    usual_height_m = rng.uniform(6, 22)
    for lot in np.ndindex(*lots):
        along, across = ((np.array(lot) + 0.5) / lots - 0.5) * size
        row, col = centre + turn(along, across, heading)
        length, width = size / lots * rng.uniform(0.4, 0.85, 2)
        at = footprint(cover.shape, (row, col), (length, width), heading + rng.normal(0, 0.06))
        if rng.random() < 0.2 or (cover[at] == _WATER).any():
            continue
        cover[at] = _BUILDING
        relief.height_m[at] = np.clip(usual_height_m * rng.lognormal(0, 0.3), 3, 36)
        fittings = date.exponential(10, len(at[0])) * (date.random(len(at[0])) < 0.01)
        relief.backscatter[at] = from_db(date.normal(-1, 3.5)) * (1 + fittings)
        relief.wall[at] = from_db(date.normal(1, 3))


def _trees(
    relief: Relief,
    cover: np.ndarray,
    pixel_m: float,
    rng: np.random.Generator,
    date: np.random.Generator,
) -> None:
    side = len(cover)
    wooded = smooth_noise(side, min(35 / pixel_m, side / 4), rng) > 0.9
    for row, col in rng.integers(side, size=(int((side * pixel_m) ** 2 / 90), 2)):
        if cover[row, col] != _GROUND or not (wooded[row, col] or rng.random() < 0.05):
            continue
        radius = rng.uniform(2.5, 6) / pixel_m
        rows, cols = footprint(cover.shape, (row, col), (2 * radius, 2 * radius), 0, rounded=True)
        dome = np.sqrt(np.maximum(1 - ((rows - row) ** 2 + (cols - col) ** 2) / radius**2, 0))
        crown_m = radius * pixel_m * (rng.uniform(0.6, 1.4) + dome)
        free = (crown_m > relief.height_m[rows, cols]) & (cover[rows, cols] != _BUILDING)
        at = rows[free], cols[free]
        cover[at], relief.height_m[at] = _TREE, crown_m[free]
        relief.backscatter[at] = from_db(date.normal(3, 1.5))

"""A solid on grass, seen from any heading. The radar looks towards higher columns."""

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from sarforge.simulate.clutter import from_db, grass
from sarforge.simulate.geometry import deposit, turn
from sarforge.simulate.sensor import SENSORS, Sensor
from sarforge.simulate.solids import SPACING_M, Solid

_DEPTH_TOLERANCE_M = 0.45


def echoes(
    solid: Solid, heading: float, sensor: Sensor, side: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Two (side, side) maps in slant range: the solid's reflectivity, and the lit share of ground.

    Both follow from a depth buffer across the line of sight.
    """
    grazing = math.radians(90 - sensor.incidence_deg)
    cos, sin = math.cos(grazing), math.sin(grazing)
    azimuth, ground = turn(solid.points[0], solid.points[1], heading)
    height = solid.points[2]
    depth, elevation = ground * cos - height * sin, ground * sin + height * cos

    middle = (side - 1) / 2 + rng.normal(0, 0.15 / sensor.pixel_m, 2)
    rows = np.rint(middle[0] + azimuth / sensor.pixel_m).astype(int)
    lowest = elevation.min() - 2 * SPACING_M
    cells = rows.clip(-1, side) + 1, np.rint((elevation - lowest) / SPACING_M).astype(int)
    nearest = np.full((side + 2, cells[1].max() + 2), np.inf, np.float32)
    np.minimum.at(nearest, cells, depth)
    seen = depth < nearest[cells] + _DEPTH_TOLERANCE_M

    towards = -turn(solid.normals[0], solid.normals[1], heading)[1]
    facing = np.maximum(towards * cos + solid.normals[2] * sin, 0)
    flash = 4 * np.maximum(towards, 0) ** 128
    power = seen * (solid.backscatter * (facing**2 + flash) + solid.corners)
    # A wall's double bounce with the ground arrives from the range of its foot.
    bounce = seen * solid.backscatter * (np.maximum(towards, 0) ** 2 + 4 * flash) * 0.3
    body = deposit(
        (side, side),
        np.tile(rows, 2),
        middle[1] + np.concatenate([depth, ground * cos]) / sensor.pixel_m,
        np.concatenate([power, bounce]) * (SPACING_M / sensor.pixel_m) ** 2,
    )

    ground_elevation = (np.arange(side) - middle[1]) * sensor.pixel_m * sin / cos
    at = np.meshgrid(np.arange(side) + 1, (ground_elevation - lowest) / SPACING_M, indexing="ij")
    hidden = ndimage.map_coordinates(np.isfinite(nearest).astype(np.float32), at, order=1)
    return body, 1 - hidden


def look(
    solid: Solid, heading: float, sensor: Sensor, side: int, rng: np.random.Generator
) -> np.ndarray:
    """(side, side) complex64."""
    body, lit = echoes(solid, heading, sensor, side, rng)
    # The radar moves while it looks, which softens a shadow's edges.
    lit = ndimage.gaussian_filter(lit, rng.uniform(0.4, 1.3))
    clutter = grass(side, sensor.pixel_m, rng) * lit * from_db(rng.normal(0, 1))
    glinting = rng.lognormal(0, 0.7, body.shape)
    return sensor.observe(clutter + body * glinting * from_db(rng.normal(0, 0.8)), rng)


def _grazing_deg(rng: np.random.Generator) -> float:
    """From 12° to 50°, and under 22° half of the time, as an aircraft at a distance sees."""
    return 12 + 38 * rng.random() ** 2


def looks(solid: Solid, count: int, side: int, rng: np.random.Generator) -> np.ndarray:
    """(count, side, side) complex64: from any heading, mostly at about one grazing angle."""
    usual, chips = _grazing_deg(rng), []
    for _ in range(count):
        grazing_deg = _grazing_deg(rng) if rng.random() < 0.15 else usual + rng.uniform(-2, 2)
        sensor = replace(
            SENSORS["x-airborne"],
            pixel_m=0.2,
            incidence_deg=90 - grazing_deg,
            noise_db=rng.uniform(-15, -6),
        )
        chips.append(look(solid, rng.uniform(0, 2 * np.pi), sensor, side, rng))
    return np.stack(chips)

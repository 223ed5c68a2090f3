"""One vehicle on grass, with its shadow."""

import numpy as np

from sarforge.simulate.clutter import from_db, grass
from sarforge.simulate.geometry import Relief, project
from sarforge.simulate.sensor import Sensor
from sarforge.simulate.vehicles import Vehicle


def target_chip(
    vehicle: Vehicle,
    heading: float,
    sensor: Sensor,
    side: int,
    rng: np.random.Generator,
    energy_m2: float | None = None,
) -> np.ndarray:
    """(side, side) complex64, with the vehicle near the centre.

    `energy_m2` fixes the vehicle's whole return, as an area of average ground, so that brightness
    says nothing of its size. Without it a larger vehicle returns more.
    """
    view = sensor.pixel_m, sensor.incidence_deg
    row, col = (side - 1) / 2 + rng.uniform(-0.4, 0.4, 2) / sensor.pixel_m
    relief = Relief.flat(np.zeros((side, side)))
    vehicle.draw(relief, (row, col), heading, sensor.pixel_m)
    body, glints = project(relief, *view), vehicle.glints(relief, (row, col), heading, *view)
    strength = from_db(rng.uniform(-2, 2))
    if energy_m2 is not None:
        strength *= energy_m2 / sensor.pixel_m**2 / (body.sum() + glints.sum())
    ground = grass(side, sensor.pixel_m, rng) * (relief.height_m == 0)
    clutter = project(Relief(relief.height_m, ground, np.zeros_like(ground)), *view)
    reflectivity = clutter * from_db(rng.uniform(-1.5, 1.5)) + strength * body
    return sensor.observe(reflectivity, rng, strength * glints)

"""Vehicle-like shapes: a few solid parts, and the strong scatterers fixed to them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sarforge.simulate.geometry import Relief, deposit, footprint, layover_px, shadow_height_m, turn


class Part(NamedTuple):
    """A prism that stands on the ground. All lengths are in metres, in the vehicle's frame."""

    length: float
    width: float
    height: float
    along: float = 0.0
    across: float = 0.0
    rounded: bool = False
    backscatter: float = 1.0


@dataclass(frozen=True, eq=False)
class Vehicle:
    """One class of simulated target."""

    parts: tuple[Part, ...]
    scatterers: np.ndarray
    """(count, 6): along, across and height in metres; strength; the heading at which it is
    brightest, and how sharply it fades on either side."""

    @classmethod
    def of(cls, *parts: Part, seed: int) -> "Vehicle":
        """Scatterers lie on the parts, mostly at their rims."""
        rng, scatterers = np.random.default_rng(seed), []
        for part in parts:
            for _ in range(2 + round(part.length + part.width)):
                along, across = rng.beta(0.5, 0.5, 2) - 0.5
                place = part.along + along * part.length, part.across + across * part.width
                glint = rng.lognormal(0, 0.9), rng.uniform(0, 2 * np.pi), rng.uniform(0, 4)
                scatterers.append([*place, part.height * rng.uniform(0.6, 1), *glint])
        return cls(parts, np.array(scatterers))

    def draw(
        self, relief: Relief, centre: tuple[float, float], heading: float, pixel_m: float
    ) -> None:
        for part in sorted(self.parts, key=lambda part: part.height):
            down, right = turn(part.along / pixel_m, part.across / pixel_m, heading)
            middle = centre[0] + down, centre[1] + right
            size = part.length / pixel_m, part.width / pixel_m
            at = footprint(relief.height_m.shape, middle, size, heading, part.rounded)
            relief.height_m[at] = part.height
            relief.backscatter[at] = 6 * part.backscatter
            relief.wall[at] = 4 * part.backscatter

    def glints(
        self,
        relief: Relief,
        centre: tuple[float, float],
        heading: float,
        pixel_m: float,
        incidence_deg: float,
    ) -> np.ndarray:
        """Intensity of the scatterers in slant range, once `draw` has put the vehicle in place."""
        along, across, height_m, strength, best_heading, sharpness = self.scatterers.T
        down, right = turn(along / pixel_m, across / pixel_m, heading)
        shape = relief.height_m.shape
        rows, cols = np.rint(centre[0] + down).astype(int), centre[1] + right
        cell = rows.clip(0, shape[0] - 1), np.rint(cols).astype(int).clip(0, shape[1] - 1)
        lit = height_m + 0.5 >= shadow_height_m(relief.height_m, pixel_m, incidence_deg)[cell]
        power = 120 * lit * strength * np.exp(sharpness * (np.cos(heading - best_heading) - 1))
        return deposit(shape, rows, cols - layover_px(height_m, pixel_m, incidence_deg), power)


VEHICLES = {
    "aircraft": Vehicle.of(
        Part(10, 1.2, 1.3), Part(1.6, 10, 0.9, 1), Part(0.9, 3.6, 1.5, -4.4), seed=0
    ),
    "bus": Vehicle.of(Part(11.5, 2.5, 2.6, backscatter=0.6), seed=1),
    "car": Vehicle.of(Part(4, 1.7, 0.9), Part(2, 1.5, 1.4, -0.3), seed=2),
    "lorry": Vehicle.of(Part(2, 2.4, 3, 3.4), Part(5.5, 2.4, 0.8, -1.6, backscatter=0.3), seed=3),
    "tank": Vehicle.of(
        Part(6.4, 3.8, 1.4), Part(3, 2.6, 2.3, rounded=True), Part(3.5, 0.3, 1.9, 3), seed=4
    ),
}


def random_vehicle(rng: np.random.Generator) -> Vehicle:
    """A hull of 4 to 10 m that carries up to four cabs, turrets, loads or booms."""
    length, width, height = rng.uniform(4, 10), rng.uniform(1.8, 3.8), rng.uniform(0.8, 2.2)
    parts = [Part(length, width, height, backscatter=rng.lognormal(0, 0.5))]
    for _ in range(rng.integers(0, 5)):
        is_boom = rng.random() < 0.2
        size = length * rng.uniform(0.15, 0.6), 0.3 if is_boom else width * rng.uniform(0.35, 1)
        along = rng.uniform(-0.5, 0.5) * (length if is_boom else length - size[0])
        across = rng.uniform(-0.5, 0.5) * (width - size[1])
        top = height + rng.uniform(0.2, 1.5)
        parts.append(Part(*size, top, along, across, rng.random() < 0.4, rng.lognormal(0, 0.7)))
    return Vehicle.of(*parts, seed=int(rng.integers(2**32)))

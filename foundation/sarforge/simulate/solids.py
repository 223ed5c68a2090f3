"""Random vehicles and machines in three dimensions, as clouds of surface points."""

from dataclasses import dataclass

import numpy as np

SPACING_M = 0.11


@dataclass(frozen=True, eq=False)
class Solid:
    """Coordinates are metres along, across and up, from a point on the ground beneath it."""

    points: np.ndarray
    """(3, count)."""
    normals: np.ndarray
    """(3, count) unit vectors."""
    backscatter: np.ndarray
    """(count,) of a surface that faces the radar; 1 is average open ground."""
    corners: np.ndarray
    """(count,) of the fittings at a point, which return whichever way its surface faces."""


def _grid(first_m: float, second_m: float) -> np.ndarray:
    """(2, count) in [−1, 1]: evenly spaced points on a face of this size."""
    sides = [np.linspace(-1, 1, int(m / SPACING_M) + 2) for m in (first_m, second_m)]
    return np.stack(np.meshgrid(*sides)).reshape(2, -1)


def block(
    size: tuple[float, float, float],
    base: tuple[float, float, float],
    taper: tuple[float, float] = (1.0, 1.0),
    rounded: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """Points and normals of the top and sides of a box or a cylinder that stands on `base`.

    Its top is `taper` times as long and as wide as its bottom.
    """
    places, normals = [], []
    for axis, sign in ((0, -1), (0, 1), (1, -1), (1, 1), (2, 1)):
        face = np.insert(_grid(*np.delete(size, axis)), axis, sign, axis=0)
        normal = np.zeros_like(face)
        normal[axis] = sign
        if axis < 2:
            normal[:2] = face[:2] / np.hypot(*face[:2]) if rounded else normal[:2]
            normal[2] = (1 - taper[axis]) * size[axis] / 2 / size[2]
        places.append(face)
        normals.append(normal / np.linalg.norm(normal, axis=0))
    unit = np.hstack(places)
    if rounded:
        unit[:2] *= np.sqrt(1 - unit[1::-1] ** 2 / 2)
    unit[2] = (unit[2] + 1) / 2
    unit[:2] *= (1 + np.outer(np.subtract(taper, 1), unit[2])) / 2
    return unit * np.array(size)[:, None] + np.array(base)[:, None], np.hstack(normals)


def _blocks(rng: np.random.Generator) -> list[tuple[np.ndarray, np.ndarray]]:
    """Running gear, a hull, and up to three cabs, turrets or loads, which may carry a boom."""
    u = rng.uniform
    length, width = u(4, 8), u(2.2, 3.7)
    gear, deck = u(0.5, 1.1), u(1.2, 2.2)
    blocks = [
        block((length * u(0.7, 1), width * u(0.85, 1), gear), (u(-0.3, 0.3), 0, 0)),
        block((length, width, deck - gear), (0, 0, gear), (u(0.7, 1), u(0.6, 1.1))),
    ]
    for _ in range(rng.choice(4, p=[0.08, 0.47, 0.3, 0.15])):
        size = length * u(0.15, 0.6), width * u(0.35, 1), u(0.25, 1.3)
        along = u(-0.5, 0.5) * (length - size[0])
        across = u(-0.5, 0.5) * (width - size[1]) * (rng.random() < 0.3)
        slope = u(0.6, 1)
        blocks.append(block(size, (along, across, deck), (slope, slope), rng.random() < 0.5))
        if rng.random() < 0.25:
            boom = u(1.5, 5)
            base = along + (size[0] + boom) / 2, across, deck + size[2] / 2
            blocks.append(block((boom, 0.15, 0.15), base))
    return blocks


def random_solid(rng: np.random.Generator) -> Solid:
    """Its materials and fittings are nearly the same on the left as on the right."""
    parts = _blocks(rng)
    points, normals = (np.hstack(arrays) for arrays in zip(*parts, strict=True))
    counts = [part[0].shape[1] for part in parts]
    backscatter, corners = (np.repeat(rng.lognormal(0, 0.6, len(parts)), counts) for _ in range(2))
    folded = np.stack([points[0], np.abs(points[1]), points[2]])
    waves = rng.normal(0, 1, (6, 3)) * rng.uniform(0.8, 4, (6, 1))
    patches = np.sin(waves @ folded + rng.uniform(0, 2 * np.pi, (6, 1))).sum(0) / np.sqrt(3)
    backscatter *= rng.lognormal(np.log(7), 0.4) * np.exp(0.5 * patches)
    corners *= rng.lognormal(np.log(3.5), 0.5) * np.exp(rng.uniform(0.5, 1.2) * patches)
    points[:2] += rng.normal(0, [[0.4], [0.2]])
    return Solid(*(a.astype(np.float32) for a in (points, normals, backscatter, corners)))

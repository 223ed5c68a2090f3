"""Coordinate systems in which the world ends at 180°, and starts again on the other side."""

import math
from functools import lru_cache

import numpy as np

_EQUATOR_M = 2 * math.pi * 6_378_137
_CYLINDRICAL = ("merc", "webmerc", "eqc")


@lru_cache(maxsize=16)
def period_of(wkt: str | None) -> float | None:
    """By how much x grows once round the world: in degrees, and in Web Mercator and its kin."""
    from rasterio.crs import CRS

    if not wkt:
        return None
    if (crs := CRS.from_wkt(wkt)).is_geographic:
        return 360.0
    terms = crs.to_dict()
    is_plain = terms.get("k", 1) == 1 and not terms.get("lat_ts") and terms.get("units") == "m"
    return _EQUATOR_M if terms.get("proj") in _CYLINDRICAL and is_plain else None


def nearest_turn(x: np.ndarray, centre: float, period: float | None) -> np.ndarray:
    """Each x, moved by whole turns to within half a turn of `centre`."""
    return x if period is None else x - period * np.round((x - centre) / period)


def joined_across(geometries: np.ndarray, period: float | None) -> np.ndarray:
    """Shapes that jump from +180° to −180° run on past 180° instead.

    A part does so if it seems to span three quarters of the world, and would then span less than
    one. A box round the whole world would have no width left, and stays as it is.
    """
    import shapely

    if period is None or not len(geometries):
        return geometries

    def eastwards(points: np.ndarray) -> np.ndarray:
        return np.column_stack([nearest_turn(points[:, 0], period / 2, period), points[:, 1]])

    def width(shape: shapely.Geometry) -> float:
        return float(shape.bounds[2] - shape.bounds[0])

    def joined(shape: shapely.Geometry) -> shapely.Geometry:
        if shape.is_empty or width(shape) < 0.75 * period:
            return shape
        if hasattr(shape, "geoms"):
            return type(shape)([joined(part) for part in shape.geoms])
        moved = shapely.transform(shape, eastwards)
        return moved if 1e-9 * period < width(moved) < 0.25 * period else shape

    bounds, geometries = shapely.bounds(geometries), geometries.copy()
    for index in np.flatnonzero(bounds[:, 2] - bounds[:, 0] >= 0.75 * period):
        geometries[index] = joined(geometries[index])
    return geometries

"""Making a `Georeference` from what products state, and measuring pixels by it.

Pixel coordinates are GDAL's: (0, 0) is the first pixel's corner.
"""

import re
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sarforge.io.image import Georeference

WGS84, _WEB_MERCATOR = 4326, 3857
_METRES_PER_DEGREE = 111_195.0
_MAX_POINTS_A_SIDE = 21
_TOLERABLE_MISFIT_M = 200


@lru_cache(maxsize=64)
def _crs(text: str) -> Any:
    from rasterio.crs import CRS

    return CRS.from_epsg(int(text)) if text.isdecimal() else CRS.from_wkt(text)


def wkt_of(crs: str | int) -> str | None:
    """From well-known text or an EPSG code only: GDAL's other spellings include URLs."""
    text = str(crs).strip()
    if code := re.fullmatch(r"(?:EPSG:)?(\d+)", text, re.IGNORECASE):
        return str(_crs(code[1]).to_wkt())
    return text if re.match(r"[A-Z_]+\[", text) else None


def from_centres(x: np.ndarray, y: np.ndarray, crs: str | None) -> Georeference | None:
    """From the map coordinates of each column's and row's centre; None unless evenly spaced."""
    steps = []
    for centres in (x.astype(float), y.astype(float)):
        if len(centres) < 2 or centres[0] == centres[-1]:
            return None
        even, step = np.linspace(centres[0], centres[-1], len(centres), retstep=True)
        # float32 coordinates are rounded by a good part of a pixel.
        if not np.allclose(centres, even, rtol=2e-7, atol=abs(step) / 4):
            return None
        steps.append(float(step))
    a, e = steps
    return Georeference(crs, (a, 0.0, float(x[0]) - a / 2, 0.0, e, float(y[0]) - e / 2))


def from_points(
    rows: ArrayLike, cols: ArrayLike, lon: ArrayLike, lat: ArrayLike, height_m: ArrayLike = 0.0
) -> Georeference | None:
    """Control points from arrays that broadcast together. A large grid of them is thinned."""
    points = np.stack(np.broadcast_arrays(rows, cols, lon, lat, height_m), axis=-1)
    if points.ndim == 3:
        for axis in (0, 1):
            count = points.shape[axis]
            kept = np.linspace(0, count - 1, min(count, _MAX_POINTS_A_SIDE)).round().astype(int)
            points = points.take(kept, axis)
    points = points.reshape(-1, 5).astype(float)
    points = points[np.isfinite(points).all(axis=1) & (np.abs(points[:, 3]) <= 90)]
    if len(points) < 3:
        return None
    points[:, 2] = unwrapped(points[:, 2])
    return Georeference(wkt_of(WGS84), gcps=tuple(map(tuple, points.tolist())))


def unwrapped(lon: np.ndarray) -> np.ndarray:
    """Longitudes that run on past 180°, where a scene crosses that meridian."""
    return lon % 360 if np.ptp(lon) > 180 > np.ptp(lon % 360) else lon


def well_posed(place: Georeference | None) -> Georeference | None:
    """With a line of control points added midway, if they all lie on two lines.

    GDAL fits a quadratic to six points or more. On two lines that fit is singular, and it puts
    the pixels between them thousands of kilometres away.
    """
    if place is None or len(place.gcps) < 6:
        return place
    points = np.array(place.gcps)
    for axis in (0, 1):
        along = points[:, axis] - points[:, axis].min()
        first, last = points[along <= 0.05 * along.max()], points[along >= 0.95 * along.max()]
        if len(first) + len(last) == len(points):
            nearest = np.abs(first[:, None, 1 - axis] - last[None, :, 1 - axis]).argmin(axis=1)
            midway = (first + last[nearest]) / 2
            return replace(place, gcps=(*place.gcps, *map(tuple, midway.tolist())))
    return place


def _misfit(points: np.ndarray, east_m: np.ndarray, north_m: np.ndarray) -> float:
    """How far the worst point lies from the quadratic that GDAL would fit, in metres."""
    row, col = (points[:, :2] / np.abs(points[:, :2]).max()).T
    terms = np.stack([np.ones_like(row), row, col, row * col, row**2, col**2], axis=1)
    ground = np.stack([east_m, north_m], axis=1)
    fitted = terms @ np.linalg.lstsq(terms, ground, rcond=1e-9)[0]
    return float(np.hypot(*(fitted - ground).T).max())


def for_warping(place: Georeference) -> Georeference:
    """Control points in the form that GDAL's default fit follows best.

    Near a pole, longitude and latitude are far from quadratic in the pixels, and UTM is not.
    """
    from rasterio.warp import transform

    place = well_posed(place) or place
    if len(place.gcps) < 6 or not place.crs or not _crs(place.crs).is_geographic:
        return place
    points = np.array(place.gcps)
    lon, lat = unwrapped(points[:, 2]), points[:, 3]
    east = lon * _METRES_PER_DEGREE * np.cos(np.radians(lat.mean()))
    if (misfit := _misfit(points, east, lat * _METRES_PER_DEGREE)) < _TOLERABLE_MISFIT_M:
        return place
    zone = 61 if abs(lat.mean()) > 84 else int((lon.mean() + 180) % 360 // 6) + 1  # 61 is polar
    utm = _crs(str((32600 if lat.mean() > 0 else 32700) + zone))
    points[:, 2:4] = np.transpose(transform(_crs(place.crs), utm, lon, lat))
    if _misfit(points, points[:, 2], points[:, 3]) > misfit / 2:
        return place  # the misfit is the terrain's
    return Georeference(utm.to_wkt(), gcps=tuple(map(tuple, points.tolist())))


def is_north_up(place: Georeference | None) -> bool:
    """Whether the pixels were resampled to a map's grid, so that neither axis is range."""
    return bool(place and place.transform and place.transform[1] == place.transform[3] == 0)


def spacing_of(place: Georeference | None, rows: int, cols: int) -> tuple[float, float] | None:
    """Metres on the ground between rows and between columns, at the image's centre."""
    if place is None or not place.transform or not place.crs:
        return None
    a, b, _, d, e, f = place.transform
    crs, y = _crs(place.crs), d * cols / 2 + e * rows / 2 + f
    if crs.is_geographic:
        east, north = _METRES_PER_DEGREE * np.cos(np.radians(y)), _METRES_PER_DEGREE
    elif not crs.is_projected:
        return None
    elif f'"{_WEB_MERCATOR}"' in place.crs or "Pseudo-Mercator" in place.crs:
        east = north = 1 / np.cosh(y / 6_378_137)  # the cosine of the latitude
    else:
        east = north = crs.linear_units_factor[1]
    return float(np.hypot(b * east, e * north)), float(np.hypot(a * east, d * north))


def rescaled(place: Georeference | None, row_step: float, col_step: float) -> Georeference | None:
    """For an image whose pixels are each `row_step` by `col_step` of the former ones."""
    if place is None:
        return None
    if place.transform:
        steps = (col_step, row_step, 1) * 2
        return replace(place, transform=tuple(np.multiply(place.transform, steps).tolist()))
    gcps = tuple((row / row_step, col / col_step, x, y, z) for row, col, x, y, z in place.gcps)
    return replace(place, gcps=gcps)

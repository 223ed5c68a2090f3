"""Bringing a layer's shapes into the pixel coordinates of a scene.

There x is the column and y the row, and (0, 0) is the first pixel's corner.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from sarforge.errors import DataError
from sarforge.io.geocoding import for_warping
from sarforge.io.image import Georeference
from sarforge.io.labels.meridian import nearest_turn, period_of
from sarforge.io.labels.shapes import Layer

Move = Callable[[np.ndarray], np.ndarray]
"""From (points, 2) coordinates to others."""
_KNOTS = 17
_SEGMENTS = 64
"""Across a scene. A line that is straight in one CRS is curved in another."""
_DEGREES_SPANNED = 8


class Placed(NamedTuple):
    """Shapes in a scene's pixel coordinates."""

    indices: np.ndarray
    """In the layer, of the shapes that touch the scene."""
    geometries: np.ndarray
    note: str = ""


def place(layer: Layer, shape: Sequence[int], where: Georeference | None, name: str) -> Placed:
    """`shape` is the scene's (rows, cols), and `name` the label file's."""
    import shapely

    if where is None or not (where.transform or where.gcps):
        placed = _as_pixels(layer, name)
    else:
        try:
            placed = _projected(layer, shape, for_warping(where))
        except Exception as error:  # PROJ's and GDAL's errors have no common class
            raise DataError(
                f"{name}: its CRS cannot be related to its image's ({error}). "
                "Save the labels in the image's CRS."
            ) from None
    inside = shapely.intersects(placed.geometries, shapely.box(0, 0, shape[1], shape[0]))
    return Placed(placed.indices[inside], placed.geometries[inside], placed.note)


def _as_pixels(layer: Layer, name: str) -> Placed:
    """QGIS shows an image without a georeference with its rows as negative y."""
    import shapely
    from rasterio.crs import CRS

    points = shapely.get_coordinates(layer.geometries)
    in_degrees = (np.abs(points) <= (360, 90)).all() and np.ptp(points, 0).max() < _DEGREES_SPANNED
    if layer.crs and (in_degrees or CRS.from_wkt(layer.crs).is_projected):
        raise DataError(
            f"{name}: its shapes lie on a map, and the image has no georeference. Use a product "
            "that has one, or draw in pixel coordinates and save the labels without a CRS."
        )
    sign = np.array([1, -1 if np.median(points[:, 1]) < 0 else 1])
    geometries = shapely.make_valid(shapely.transform(layer.geometries, lambda xy: xy * sign))
    note = "The image has no georeference, so the labels' x and y are taken as column and row."
    return Placed(np.arange(len(geometries)), geometries, note)


def _projected(layer: Layer, shape: Sequence[int], where: Georeference) -> Placed:
    import shapely
    from rasterio.crs import CRS

    ours, theirs = (
        CRS.from_wkt(wkt) if wkt else None
        for wkt in (where.crs or layer.crs, layer.crs or where.crs)
    )
    to_map, to_pixels, note = scene_moves(where)
    if not (layer.crs and where.crs):
        note += " The labels or the image name no CRS, so both are taken to have the same one."
    knots = np.stack(np.meshgrid(*(np.linspace(0, n, _KNOTS) for n in shape[::-1])), -1)
    ground = to_map(knots.reshape(-1, 2))
    footprint, period = _reprojected(ground, ours, theirs), period_of(layer.crs or where.crs)
    footprint[:, 0] = nearest_turn(footprint[:, 0], footprint[len(ground) // 2, 0], period)
    turns = [-period, 0, period] if period else [0]  # where 181° is also −179°
    reach = np.ptp(footprint, 0)
    low, high = footprint.min(0) - reach / 8, footprint.max(0) + reach / 8

    own_period = period_of(where.crs or layer.crs)

    def move(points: np.ndarray) -> np.ndarray:
        points = _reprojected(points, theirs, ours)
        points[:, 0] = nearest_turn(points[:, 0], ground[:, 0].mean(), own_period)
        return to_pixels(points)

    # Only what is near the scene is moved: far from it, a projection or a fit may fold over.
    boxes = np.array([shapely.box(low[0] + t, low[1], high[0] + t, high[1]) for t in turns])
    box, near = shapely.STRtree(layer.geometries).query(boxes)
    clipped = shapely.intersection(shapely.make_valid(layer.geometries[near]), boxes[box])
    near, clipped = near[~shapely.is_empty(clipped)], clipped[~shapely.is_empty(clipped)]
    if len(near):
        clipped = shapely.transform(shapely.segmentize(clipped, reach.max() / _SEGMENTS), move)
    return Placed(near, clipped, note.strip())


def _reprojected(points: np.ndarray, source: Any, target: Any) -> np.ndarray:
    from rasterio.warp import transform

    if source == target:
        return points.copy()
    return np.transpose(transform(source, target, *points.T))


def scene_moves(where: Georeference) -> tuple[Move, Move, str]:
    """From pixels to the map, and back; and a note. Control points get the fit that QGIS shows."""
    from rasterio.control import GroundControlPoint
    from rasterio.transform import GCPTransformer

    if where.transform:
        matrix = np.reshape(where.transform[:6], (2, 3))
        axes, corner = matrix[:, :2].T, matrix[:, 2]
        return lambda xy: xy @ axes + corner, lambda xy: (xy - corner) @ np.linalg.inv(axes), ""
    gcps = [GroundControlPoint(*point) for point in where.gcps]

    def to_map(points: np.ndarray) -> np.ndarray:
        with GCPTransformer(gcps) as fit:
            return np.transpose(fit.xy(points[:, 1], points[:, 0], offset="ul"))

    def to_pixels(points: np.ndarray) -> np.ndarray:
        with GCPTransformer(gcps) as fit:
            return np.transpose(fit.rowcol(*points.T, op=np.positive)[::-1])

    known = np.array(where.gcps)
    misfit = np.hypot(*(to_pixels(known[:, 2:4]) - known[:, 1::-1]).T).max()
    note = (
        f"The labels are placed by a fit to the image's control points, which it misses by up to "
        f"{misfit:.0f} pixels. Shapes from a map may lie that far off, and further in hills."
    )
    return to_map, to_pixels, note * bool(misfit >= 1)

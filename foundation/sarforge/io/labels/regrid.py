"""Bringing a georeferenced label onto its image's grid, by the nearest pixel."""

from collections.abc import Sequence

import numpy as np

from sarforge.errors import DataError
from sarforge.io.image import Georeference, Window
from sarforge.io.labels.meridian import nearest_turn, period_of

_TOLERANCE = 0.05
"""Pixels by which two grids may differ at a corner and still be one grid."""
_KNOT_SPACING = 16


def _matrix(place: Georeference) -> np.ndarray:
    return np.reshape([*(place.transform or ())[:6], 0, 0, 1], (3, 3))


def _knots(start: int, size: int) -> np.ndarray:
    return np.linspace(start + 0.5, start + size - 0.5, 2 + size // _KNOT_SPACING)


def _between(knots: np.ndarray, size: int, axis: int) -> np.ndarray:
    places = np.linspace(0, knots.shape[axis] - 1, size)
    before = places.astype(int).clip(max=knots.shape[axis] - 2)
    share = np.expand_dims(places - before, 1 - axis)
    return (1 - share) * knots.take(before, axis) + share * knots.take(before + 1, axis)


class Regrid:
    """Where an image's pixels lie in its label. Both have an affine transform.

    The label's `shape` says on which side of the 180° meridian its coordinates lie.
    """

    def __init__(
        self, name: str, image: Georeference, label: Georeference, shape: Sequence[int] = (0, 0)
    ) -> None:
        from rasterio.crs import CRS

        self.name, self.image, self.label = name, image, label
        systems = [CRS.from_wkt(place.crs) for place in (image, label) if place.crs]
        self._systems = systems if len(systems) == 2 and systems[0] != systems[1] else None
        self._centre = float((_matrix(label) @ [shape[1] / 2, shape[0] / 2, 1])[0])
        self._period, self._cols = period_of(label.crs), shape[1]

    def locate(self, rows: np.ndarray, cols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows and columns in the label of every pair of these; pixel 0 reaches from 0 to 1."""
        across, down = np.meshgrid(cols, rows)
        points = _matrix(self.image) @ [across.ravel(), down.ravel(), np.ones(down.size)]
        try:
            if self._systems:
                from rasterio.warp import transform

                points[:2] = transform(self._systems[0], self._systems[1], *points[:2])
            points = np.nan_to_num(points, posinf=1e18)
            points[0] = nearest_turn(points[0], self._centre, self._period if self._cols else None)
            col, row, _ = np.linalg.solve(_matrix(self.label), points)
        except Exception as error:  # PROJ's errors have no common class
            raise DataError(
                f"{self.name}: its CRS or transform cannot be related to its image's ({error}). "
                "Resample the label to the image's grid."
            ) from None
        return row.reshape(down.shape), col.reshape(down.shape)

    def is_identity(self, shape: Sequence[int]) -> bool:
        """Whether the two grids are one, over an image of this (rows, cols)."""
        rows, cols = (np.array([0.0, side]) for side in shape)
        expected = np.meshgrid(rows, cols, indexing="ij")
        return bool(np.abs(np.subtract(self.locate(rows, cols), expected)).max() <= _TOLERANCE)

    def _jumps(self, cols: np.ndarray) -> bool:
        step = np.hypot(*_matrix(self.label)[:2, 0])
        return bool(self._period and np.ptp(cols) * step > self._period / 2)

    def nearest(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """The label's row and column for each pixel of a window. They may lie outside it."""
        knots = self.locate(_knots(window.row, window.rows), _knots(window.col, window.cols))
        if self._jumps(knots[1]):  # x may jump between two knots
            rows, cols = self.locate(*(np.r_[part] + 0.5 for part in window.slices))
        else:
            rows, cols = (_between(_between(k, window.rows, 0), window.cols, 1) for k in knots)
        rows, cols = (np.floor(places.clip(-1, 2**40)).astype(int) for places in (rows, cols))
        return rows, cols

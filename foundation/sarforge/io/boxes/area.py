"""An area of a scene in which no target is wanted, such as land: from shapes or from a raster."""

import logging
from collections.abc import Callable
from threading import Lock

import numpy as np

from sarforge import storage
from sarforge.io.image import Window
from sarforge.io.labels import LabelsMissError, open_label
from sarforge.io.labels.placing import place
from sarforge.io.labels.shapes import holds_shapes, read_shapes
from sarforge.io.scene import Scene

Area = Callable[[Window], np.ndarray]
"""Gives a window's (rows, cols), True inside the area."""
logger = logging.getLogger(__name__)


def _drawn(uri: str, scene: Scene) -> Area:
    import shapely
    from rasterio import Affine, features

    name, layers = storage.redact(uri), read_shapes(uri).layers
    placed = (place(layer, scene.shape[1:], scene.georeference, name) for layer in layers)
    if not (shapes := [shape for part in placed for shape in part.geometries]):
        raise LabelsMissError.of(name, scene.source)
    index = shapely.STRtree(shapes)

    def read(window: Window) -> np.ndarray:
        rows, cols = window.slices
        near = index.query(shapely.box(cols.start, rows.start, cols.stop, rows.stop))
        if not len(near):
            return np.zeros(window[2:], bool)
        corner = Affine.translation(window.col, window.row)
        return features.geometry_mask(index.geometries[near], window[2:], corner, invert=True)

    return read


def _painted(uri: str, scene: Scene) -> Area:
    raster = open_label(uri, scene.shape, scene.georeference)

    def read(window: Window) -> np.ndarray:
        is_set = np.nan_to_num(raster.values(window)) != 0
        has_alpha = len(is_set) in (2, 4)  # which is opaque over the sea too
        return np.asarray(is_set[:-1].any(0) & is_set[-1] if has_alpha else is_set.any(0))

    return read


def open_area(uri: str, scene: Scene) -> Area:
    """The area is that inside any shape, or where a raster is neither zero nor nodata.

    A file that misses the scene, as a coastline misses the open sea, gives an empty area and a
    warning. Threads may share the result.
    """
    try:
        read = _drawn(uri, scene) if holds_shapes(uri) else _painted(uri, scene)
    except LabelsMissError:
        logger.warning("%s: leaves out no part of %s.", storage.redact(uri), scene.source)
        return lambda window: np.zeros(window[2:], bool)
    lock = Lock()

    def locked(window: Window) -> np.ndarray:
        with lock:
            return read(window)

    return locked

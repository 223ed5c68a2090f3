"""A scene's embeddings as rows of a table: one for a chip, or one for each tile."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, product

import numpy as np
import pyarrow as pa

from sarforge import storage
from sarforge.errors import DataError
from sarforge.inference.scenes import scene_level
from sarforge.io.image import SarImage, Window
from sarforge.io.scene import Scene
from sarforge.models.frozen import FrozenModel

FORMAT_VERSION = 1
MAX_CHIP_SIDE = 256
"""Unless a tile size is given, an image up to this size is embedded whole."""
_PIXELS_PER_TABLE = 2**20


def _windows(scene: Scene, side: int) -> Iterator[Window]:
    """The last tile of a row or column moves inwards, so that all are of one size."""
    rows, cols = scene.shape[1:]
    starts = ([*range(0, n - side, side), max(n - side, 0)] for n in (rows, cols))
    return (Window(row, col, min(side, rows), min(side, cols)) for row, col in product(*starts))


def _read(scene: Scene, window: Window) -> SarImage:
    image = scene.read(window)
    if scene.tops_phase is None or not image.is_complex:
        return image
    return replace(image, data=image.data * np.exp(-1j * scene.tops_phase(window)))


def _table(scene: Scene, windows: list[Window], vectors: np.ndarray) -> pa.Table:
    row, col, rows, cols = np.array(windows, np.int32).T
    place, count = scene.georeference, len(windows)
    x = y = pa.nulls(count, pa.float64())
    if place and place.transform:
        x, y = np.reshape(place.transform, (2, 3)) @ [col + cols / 2, row + rows / 2, [1] * count]
    columns = {
        "source": [storage.redact(scene.source)] * count,
        "part": [scene.part] * count,
        **{"row": row, "col": col, "rows": rows, "cols": cols, "x": x, "y": y},
        "crs": pa.array([place.crs if place and place.transform else None] * count, pa.string()),
        "embedding": pa.FixedSizeListArray.from_arrays(vectors.ravel(), vectors.shape[1]),
    }
    return pa.table(columns, metadata={"format_version": str(FORMAT_VERSION)})


def embed_scene(
    model: FrozenModel, scene: Scene, tile: int | None = None, level: float | None = None
) -> Iterator[pa.Table]:
    """Tiles default to the model's window or training patch. Those of pure nodata are left out."""
    is_chip = tile is None and max(scene.shape[1:]) <= MAX_CHIP_SIDE
    usual = model.network.embedded_side or model.info.patch or MAX_CHIP_SIDE
    side = MAX_CHIP_SIDE if is_chip else tile or usual
    level, windows, is_empty = level or scene_level(scene), _windows(scene, side), True
    while group := list(islice(windows, max(1, _PIXELS_PER_TABLE // side**2))):
        images = {at: image for at in group if (image := _read(scene, at)).linear().any()}
        if images:
            is_empty = False
            yield _table(scene, list(images), model.embed_many(list(images.values()), level))
    if is_empty:
        raise DataError(f"{scene.source}: every pixel is zero or nodata, so nothing is embedded.")

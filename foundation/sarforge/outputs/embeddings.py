"""A scene's embeddings as rows of a table: one for a chip, or one for each tile."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
import pyarrow as pa

from sarforge import storage
from sarforge.data.levels import LevelRequest
from sarforge.data.preprocess import measure_window
from sarforge.data.tiling import Grid
from sarforge.errors import DataError
from sarforge.io.image import Window
from sarforge.io.scene import Scene
from sarforge.models.frozen import FrozenModel

FORMAT_VERSION = 1
MAX_CHIP_SIDE = 256
"""Unless a tile size is given, an image up to this size is embedded whole."""
_PIXELS_PER_TABLE = 2**20


def _table(
    scene: Scene, windows: list[Window], vectors: np.ndarray, shares: list[float], level: float
) -> pa.Table:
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
        "level": [level] * count,
        "valid_share": pa.array(shares, pa.float32()),
    }
    return pa.table(columns, metadata={"format_version": str(FORMAT_VERSION)})


def embed_scene(
    model: FrozenModel, scene: Scene, tile: int | None = None, level: LevelRequest = None
) -> Iterator[pa.Table]:
    """Tiles default to the model's window or training patch. Those of pure nodata are left out."""
    is_chip = tile is None and max(scene.shape[1:]) <= MAX_CHIP_SIDE
    usual = model.network.embedded_side or model.info.patch or MAX_CHIP_SIDE
    side = MAX_CHIP_SIDE if is_chip else tile or usual
    scene = model.preprocessor.ordered_scene(scene)
    value, is_empty = model.preprocessor.level_of_scene(scene, level).value, True
    windows = iter(Grid.covering(Window(0, 0, *scene.shape[1:]), side))
    while group := list(islice(windows, max(1, _PIXELS_PER_TABLE // side**2))):
        if tiles := {at: m for at in group if (m := measure_window(scene, at)).pixels.any()}:
            is_empty = False
            vectors = model.embed_levelled(measured.levelled(value) for measured in tiles.values())
            shares = [measured.valid.mean() for measured in tiles.values()]
            yield _table(scene, list(tiles), vectors, shares, value)
    if is_empty:
        raise DataError(f"{scene.source}: every pixel is zero or nodata, so nothing is embedded.")

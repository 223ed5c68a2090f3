"""A scene's embeddings as rows of a table: one for a chip, or one for each tile."""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
import pyarrow as pa

from sarforge import storage
from sarforge.data.levels import LevelRequest
from sarforge.data.preprocess import Measured
from sarforge.data.tiling import Grid
from sarforge.errors import DataError
from sarforge.inference.batches import Arrays, Tile, map_tiles
from sarforge.io.image import Window
from sarforge.io.scene import Scene
from sarforge.models.frozen import FrozenModel, Join

FORMAT_VERSION = 1
MAX_CHIP_SIDE = 256
"""Unless a tile size is given, an image up to this size is embedded whole."""
_PIXELS_PER_TABLE, _PIXELS_PER_BATCH = 2**20, 2**19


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


def tile_side(model: FrozenModel, scene: Scene, tile: int | None = None) -> int:
    """A chip is taken whole. A scene's tiles default to the model's window or training patch."""
    if tile is None and max(scene.shape[1:]) <= MAX_CHIP_SIDE:
        return MAX_CHIP_SIDE
    return tile or model.network.embedded_side or model.info.patch or MAX_CHIP_SIDE


def nothing_to_embed(scene: Scene) -> DataError:
    """The error for a scene without a measurement."""
    return DataError(f"{scene.source}: every pixel is zero or nodata, so nothing is embedded.")


def embed_chips(
    model: FrozenModel, chips: Sequence[tuple[Scene, Measured, float]], join: Join = "mean"
) -> list[pa.Table]:
    """A row for each (scene, its pixels, its level). Chips of one shape share a batch."""
    vectors: dict[int, np.ndarray] = {}
    for count in {scene.shape[0] for scene, *_ in chips}:  # which may set a vector's length
        alike = {i: chip for i, chip in enumerate(chips) if chip[0].shape[0] == count}
        pixels = (measured.levelled(level) for _, measured, level in alike.values())
        vectors |= dict(zip(alike, model.embed_levelled(pixels, join), strict=True))
    return [
        _table(scene, [Window(0, 0, *scene.shape[1:])], vectors[i][None], [m.valid.mean()], level)
        for i, (scene, m, level) in enumerate(chips)
    ]


def embed_scene(
    model: FrozenModel,
    scene: Scene,
    tile: int | None = None,
    level: LevelRequest = None,
    join: Join = "mean",
    threads: int = 1,
) -> Iterator[pa.Table]:
    """A row for each tile of `tile_side`. Those of pure nodata are left out."""
    side, scene = tile_side(model, scene, tile), model.preprocessor.ordered_scene(scene)
    value, is_empty = model.preprocessor.level_of_scene(scene, level).value, True

    def embed(tiles: Sequence[Tile]) -> list[Arrays]:
        found: list[Arrays] = [{} for _ in tiles]
        if used := {i: tile.measured for i, tile in enumerate(tiles) if tile.measured.pixels.any()}:
            vectors = model.embed_levelled((m.levelled(value) for m in used.values()), join)
            for (index, measured), vector in zip(used.items(), vectors, strict=True):
                found[index] = {"vector": vector, "share": measured.valid.mean()}
        return found

    windows = Grid.covering(Window(0, 0, *scene.shape[1:]), side)
    results = map_tiles(scene, windows, embed, model.device, threads, _PIXELS_PER_BATCH)
    rows = ((at, found["vector"], found["share"]) for at, found in results if found)
    while group := list(islice(rows, max(1, _PIXELS_PER_TABLE // side**2))):
        places, vectors, shares = map(list, zip(*group, strict=True))
        is_empty = False
        yield _table(scene, places, np.stack(vectors), shares, value)
    if is_empty:
        raise nothing_to_embed(scene)

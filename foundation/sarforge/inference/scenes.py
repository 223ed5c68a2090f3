"""What happens to each window of a scene before and after a predictor sees it."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from sarforge.data.tiling import Maps, Tiling, blend
from sarforge.io.image import SarImage, Window
from sarforge.io.scene import Scene
from sarforge.signal.condition import condition
from sarforge.signal.level import LevelSum

Predictor = Callable[[np.ndarray], Maps]
"""Takes one window's (channels, rows, cols) pixels, complex64 or float32 amplitude, as training
saw them: oriented, conditioned and divided by the level. Gives maps of the same rows and columns.
"""
_READ_TILING = Tiling(tile=1024, overlap=0)


def scene_of(image: SarImage) -> Scene:
    """An image in memory, read by window like any other."""

    def read_window(window: Window) -> tuple[np.ndarray, np.ndarray | None]:
        valid = None if image.valid is None else image.valid[window.slices]
        return image.data[:, *window.slices], valid

    channels, rows, cols = image.data.shape
    shape = channels, rows, cols
    return Scene(image.source, "array", shape, image.kind, read_window, transposed=image.transposed)


def scene_level(scene: Scene) -> float:
    """One pass over the pixels. A level for each tile would flatten the scene's contrast."""
    total = LevelSum()
    for rows in _READ_TILING.spans(scene.shape[1]):
        for cols in _READ_TILING.spans(scene.shape[2]):
            window = Window(rows.start, cols.start, len(rows), len(cols))
            total += LevelSum.of(scene.read(window).linear())
    return total.level


def mirrored_into(pixels: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Nodata filled by reflection at its edge: left dark, it would pass for a shadow."""
    if valid.all() or not valid.any():
        return pixels
    from scipy import ndimage

    nearest = ndimage.distance_transform_edt(~valid, return_distances=False, return_indices=True)
    beyond = 2 * nearest - np.indices(valid.shape)
    beyond = beyond.clip(0, np.reshape(valid.shape, (2, 1, 1)) - 1)
    return pixels[:, *np.where(valid[*beyond], beyond, nearest)]


def predict_window(scene: Scene, window: Window, predictor: Predictor, level: float) -> Maps:
    """In the file's axis order, with reflectivity in the scene's own units and NaN at nodata."""
    stored = scene.read(window)
    image = stored.oriented()
    pixels, valid = image.linear() / np.float32(level), image.validity()
    if image.is_complex:
        ramp = scene.tops_phase(window) if scene.tops_phase else None
        pixels = condition(pixels, ramp.T if ramp is not None and scene.transposed else ramp)
    maps = {}
    for name, values in predictor(mirrored_into(pixels, valid)).items():
        unit = level**2 if name == "reflectivity" else 1
        values = np.where(valid, values * np.float32(unit), np.float32(np.nan))
        maps[name] = values.swapaxes(1, 2) if scene.transposed else values
    return maps


def predict_scene(
    scene: Scene, predictor: Predictor, tiling: Tiling, level: float | None = None
) -> Iterator[tuple[Window, Maps]]:
    """Blended blocks that cover the scene once. `level` defaults to the scene's own."""
    level = level or scene_level(scene)
    return blend(scene.shape[1:], tiling, lambda at: predict_window(scene, at, predictor, level))


def assembled(blocks: Iterable[tuple[Window, Maps]], shape: tuple[int, ...]) -> Maps:
    """Whole maps of `shape`, (rows, cols)."""
    whole: Maps = {}
    for window, maps in blocks:
        for name, block in maps.items():
            if name not in whole:
                whole[name] = np.empty((len(block), *shape), np.float32)
            whole[name][:, *window.slices] = block
    return whole

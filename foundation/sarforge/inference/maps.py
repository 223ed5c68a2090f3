"""Running a network over a scene of any size, tile by tile, for a map of each pixel."""

import logging
from collections.abc import Callable, Collection, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from sarforge.data.preprocess import level_sum, measure_window, oriented
from sarforge.data.tiling import Maps, Tiling, blend
from sarforge.errors import DataError, ModelError
from sarforge.inference.batches import Tile, TileFunction
from sarforge.inference.features import as_batch, reflect_padded
from sarforge.io.image import Window, without_noise
from sarforge.io.scene import Scene
from sarforge.nets.base import Network

Predictor = Callable[[np.ndarray], Maps]
"""Takes one window's (channels, rows, cols) pixels, complex64 or float32 amplitude, as training
saw them: oriented, conditioned, levelled and filled. Gives maps of the same rows and columns.
"""
BatchPredictor = Callable[[Sequence[np.ndarray]], list[Maps]]
"""A `Predictor` of several windows of one shape."""
_WINDOW = 1536
_EMPTY_SIDE = 64
logger = logging.getLogger(__name__)


def default_tiling(outputs: Collection[str], network: Network | None = None) -> Tiling:
    """Classes and heights draw on more context than reflectivity does.

    For a network that asks for more than the least margin, tiles overlap by its margin on either
    side. They are then large, and hold a whole number of the network's own, so little is wasted.
    """
    if network is None or network.margin <= Network.margin:
        return Tiling(overlap=32 if set(outputs) == {"reflectivity"} else 96)
    overlap = 2 * network.margin + -2 * network.margin % 32
    side = max(1, max(_WINDOW, 4 * overlap) // network.tile) * network.tile
    return Tiling(tile=max(side - overlap, overlap), overlap=overlap)


def check_despeckles(network: Network) -> None:
    """Raise a `ModelError` unless the network gives a reflectivity."""
    if "reflectivity" not in network.outputs:
        raise ModelError(
            f"This {network.config.name} model cannot despeckle. "
            "Use one from a merlin recipe, or from `sarforge models import`."
        )


def check_predicts(network: Network) -> None:
    """Raise a `ModelError` if the network gives only features."""
    if not network.outputs:
        raise ModelError(
            f"This {network.config.name} model gives features and predicts no maps. "
            "Use `embed`, or a model from a recipe such as merlin-multitask."
        )


def outputs_for(network: Network, scene: Scene, wanted: Collection[str]) -> list[str]:
    """Those of `wanted` that the network can give for this scene. Raises if there are none."""
    name = scene.source or "The image"
    if scene.kind == "complex" or not network.reads_phase:
        return list(wanted)
    if not (outputs := [output for output in wanted if output != "reflectivity"]):
        raise DataError(
            f"{name} is amplitude-only, and MERLIN estimates reflectivity from the real and the "
            "imaginary part of an image. Use its SLC product, or a model from a "
            "despeckle-amplitude recipe."
        )
    logger.warning("%s is amplitude-only and the model learned from SLC: expect errors.", name)
    return outputs


def tile_batch(network: Network, windows: Sequence[np.ndarray]) -> Tensor:
    """The levelled pixels of windows of one shape, as the network takes them and on its device."""
    images = torch.from_numpy(np.stack(windows)).to(next(network.parameters()).device)
    return reflect_padded(as_batch(network, images), network.multiple)


def batch_predictor(network: Network, outputs: Collection[str]) -> BatchPredictor:
    """Each polarisation gets its own reflectivity; other maps are averaged over them."""

    @torch.inference_mode()
    def predict(windows: Sequence[np.ndarray]) -> list[Maps]:
        batch, (rows, cols) = tile_batch(network, windows), windows[0].shape[1:]
        # A CPU is fastest while the maps fit its cache.
        each = list(map(network.predict, batch.split(1) if batch.is_cpu else [batch]))
        stacks = {}
        for name in outputs:
            values = torch.cat([one[name] for one in each]).unflatten(0, (len(windows), -1))
            values = values.flatten(1, 2) if name == "reflectivity" else values.mean(1)
            stacks[name] = values[..., :rows, :cols].cpu().numpy()
        return [{name: stack[i] for name, stack in stacks.items()} for i in range(len(windows))]

    return predict


def network_predictor(network: Network, outputs: Collection[str]) -> Predictor:
    """`batch_predictor`, for one window at a time."""
    predict = batch_predictor(network, outputs)
    return lambda pixels: predict([pixels])[0]


def _in_scene_terms(maps: Maps, tile: Tile, level: float) -> Maps:
    """In the file's axis order, with reflectivity in the scene's own units and NaN at nodata."""
    scene, found = tile.scene, {}
    for name, values in maps.items():
        values = values * np.float32(level**2) if name == "reflectivity" else values
        found[name] = oriented(np.where(tile.measured.valid, values, np.float32(np.nan)), scene)
    if "reflectivity" in found and scene.noise and scene.noise_is_pending:
        found["reflectivity"] = without_noise(found["reflectivity"], scene.noise(tile.window))
    return found


def tile_maps(predictor: BatchPredictor, level: float) -> TileFunction:
    """The maps of each tile, as `predict_window` gives them. Pure nodata costs almost nothing."""

    def blank(tile: Tile) -> Maps:
        corner = np.ones_like(tile.measured.pixels[:, :_EMPTY_SIDE, :_EMPTY_SIDE])
        return {name: values[:, :1, :1] for name, values in predictor([corner])[0].items()}

    def compute(tiles: Sequence[Tile]) -> list[Maps]:
        used = {
            i: t.measured.levelled(level) for i, t in enumerate(tiles) if t.measured.valid.any()
        }
        maps = dict(zip(used, predictor([*used.values()]) if used else [], strict=True))
        return [
            _in_scene_terms(maps[index] if index in maps else blank(tile), tile, level)
            for index, tile in enumerate(tiles)
        ]

    return compute


def predict_window(scene: Scene, window: Window, predictor: Predictor, level: float) -> Maps:
    """In the file's axis order, with reflectivity in the scene's own units and NaN at nodata."""
    tile = Tile(scene, window, measure_window(scene, window))
    return _in_scene_terms(predictor(tile.measured.levelled(level)), tile, level)


def predict_scene(
    scene: Scene, predictor: Predictor, tiling: Tiling, level: float | None = None
) -> Iterator[tuple[Window, Maps]]:
    """Blended blocks that cover the scene once. `level` defaults to the scene's own."""
    level = level or level_sum(scene).level
    return blend(scene.shape[1:], tiling, lambda at: predict_window(scene, at, predictor, level))

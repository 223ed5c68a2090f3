"""Running a network over a scene of any size, tile by tile, for a map of each pixel."""

import logging
from collections.abc import Callable, Collection, Iterator

import numpy as np
import torch

from sarforge.data.preprocess import level_sum, measure_window, oriented
from sarforge.data.tiling import Maps, Tiling, blend
from sarforge.errors import DataError, ModelError
from sarforge.inference.features import network_input
from sarforge.io.image import Window, without_noise
from sarforge.io.scene import Scene
from sarforge.nets.base import Network

Predictor = Callable[[np.ndarray], Maps]
"""Takes one window's (channels, rows, cols) pixels, complex64 or float32 amplitude, as training
saw them: oriented, conditioned, levelled and filled. Gives maps of the same rows and columns.
"""
logger = logging.getLogger(__name__)


def default_tiling(outputs: Collection[str]) -> Tiling:
    """Classes and heights draw on more context than reflectivity does."""
    return Tiling(overlap=32 if set(outputs) == {"reflectivity"} else 96)


def check_despeckles(network: Network) -> None:
    if "reflectivity" not in network.outputs:
        raise ModelError(
            f"This {network.config.name} model cannot despeckle. "
            "Use one from a merlin recipe, or from `sarforge models import`."
        )


def check_predicts(network: Network) -> None:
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


def network_predictor(network: Network, outputs: Collection[str]) -> Predictor:
    """Each polarisation gets its own reflectivity; other maps are averaged over them."""

    @torch.inference_mode()
    def predict(pixels: np.ndarray) -> Maps:
        each = [network.predict(one) for one in network_input(network, pixels).split(1)]
        maps = {}
        for name in outputs:
            values = torch.cat([one[name] for one in each])
            values = values.flatten(0, 1) if name == "reflectivity" else values.mean(0)
            maps[name] = values[:, : pixels.shape[1], : pixels.shape[2]].cpu().numpy()
        return maps

    return predict


def predict_window(scene: Scene, window: Window, predictor: Predictor, level: float) -> Maps:
    """In the file's axis order, with reflectivity in the scene's own units and NaN at nodata."""
    measured, maps = measure_window(scene, window), {}
    for name, values in predictor(measured.levelled(level)).items():
        unit = level**2 if name == "reflectivity" else 1
        values = np.where(measured.valid, values * np.float32(unit), np.float32(np.nan))
        maps[name] = oriented(values, scene)
    if "reflectivity" in maps and scene.noise and scene.noise_is_pending:
        maps["reflectivity"] = without_noise(maps["reflectivity"], scene.noise(window))
    return maps


def predict_scene(
    scene: Scene, predictor: Predictor, tiling: Tiling, level: float | None = None
) -> Iterator[tuple[Window, Maps]]:
    """Blended blocks that cover the scene once. `level` defaults to the scene's own."""
    level = level or level_sum(scene).level
    return blend(scene.shape[1:], tiling, lambda at: predict_window(scene, at, predictor, level))

"""A network as a `Predictor`, and whether it suits an image."""

import logging
from collections.abc import Collection

import numpy as np
import torch
from torch import Tensor

from sarforge.data.tiling import Maps, Tiling
from sarforge.errors import DataError, ModelError
from sarforge.inference.scenes import Predictor
from sarforge.io.scene import Scene
from sarforge.nets.backbones.unet import UNet
from sarforge.nets.base import Network

logger = logging.getLogger(__name__)


def reads_phase(network: Network) -> bool:
    return isinstance(network, UNet) and network.config.input == "components"


def default_tiling(outputs: Collection[str]) -> Tiling:
    """Classes and heights draw on more context than reflectivity does."""
    return Tiling(overlap=32 if set(outputs) == {"reflectivity"} else 96)


def check_channels(network: Network, count: int, source: str) -> None:
    if 1 < network.config.channels < count:
        raise DataError(
            f"{source or 'The image'} has {count} channels, "
            f"and the model takes at most {network.config.channels}."
        )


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
    check_channels(network, scene.shape[0], name)
    if scene.kind == "complex" or not reads_phase(network):
        return list(wanted)
    if not (outputs := [output for output in wanted if output != "reflectivity"]):
        raise DataError(
            f"{name} is amplitude-only, and MERLIN estimates reflectivity from the real and the "
            "imaginary part of an image. Use its SLC product."
        )
    logger.warning("%s is amplitude-only and the model learned from SLC: expect errors.", name)
    return outputs


def network_input(network: Network, pixels: np.ndarray) -> Tensor:
    """Mirrored at the far edges to fit, and on the network's device.

    (polarisations, 1, rows, cols) for a one-channel network, else (1, channels, rows, cols).
    """
    padding = [(0, 0), *((0, -side % network.multiple) for side in pixels.shape[1:])]
    padded = torch.from_numpy(np.pad(pixels, padding, mode="symmetric"))
    padded, channels = padded.to(next(network.parameters()).device), network.config.channels
    if channels == 1:
        return padded[:, None]
    return padded[None, [channel % len(padded) for channel in range(channels)]]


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

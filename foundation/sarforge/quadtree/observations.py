"""What each site of the quadtree observes: a network's activations at its scale, and the image."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from sarforge.inference.features import MARGIN, network_input, on_grid, tiled_maps
from sarforge.nets.base import Network
from sarforge.signal.scaling import LogScaling

_BOXCAR = 5


def _dates(network: Network, pixels: np.ndarray) -> list[np.ndarray]:
    """A stack that is a whole number of the network's inputs goes through one input at a time."""
    count, rest = divmod(len(pixels), network.config.channels)
    return [pixels] if rest else np.split(pixels, count)


@torch.inference_mode()
def observe(
    network: Network, pixels: np.ndarray, levels: int, registered: bool = True
) -> list[np.ndarray]:
    """(⌈rows / 2^l⌉, ⌈cols / 2^l⌉, features) float32 for each level l, from levelled pixels.

    Each of the network's maps goes to the level nearest its stride, so the top also holds all the
    coarser ones. Every level holds the log image, sharp and smoothed, and the network's own class
    probabilities if it has any. Polarisations and dates lie side by side. A refiner of format
    version 1 learned from maps that were not `registered` with the pixels.
    """
    parts: list[list[Tensor]] = [[] for _ in range(levels)]
    image = LogScaling()(torch.from_numpy(np.abs(pixels)))[None]
    smooth = F.avg_pool2d(F.pad(image, [_BOXCAR // 2] * 4, mode="replicate"), _BOXCAR, 1)
    everywhere = [image, smooth]
    depths = [min(round(np.log2(stride)), levels - 1) for stride in network.strides]
    for date in _dates(network, pixels):
        strides, margin = [2**depth for depth in depths], MARGIN if registered else 0
        for depth, maps in zip(
            depths, tiled_maps(network, date, strides, margin, registered), strict=True
        ):
            parts[depth].append(maps)
        if "probabilities" in network.outputs:
            everywhere.append(network.predict(network_input(network, date))["probabilities"].cpu())

    observed = []
    for depth, own in enumerate(parts):
        every = [*(on_grid(maps, 1, 2**depth, pixels.shape[1:]) for maps in everywhere), *own]
        observed.append(torch.cat(every, 1)[0].permute(1, 2, 0).nan_to_num().contiguous().numpy())
    return observed

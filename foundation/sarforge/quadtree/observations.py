"""What each site of the quadtree observes: a network's activations at its scale, and the image."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from sarforge.inference.features import (
    MARGIN,
    as_batch,
    on_grid,
    passes,
    reflect_padded,
    tiled_pyramid,
)
from sarforge.nets.base import Network
from sarforge.signal.scaling import LogScaling

_BOXCAR = 5


def _dates(network: Network, pixels: Tensor) -> list[Tensor]:
    """A stack that is a whole number of the network's inputs goes through one input at a time."""
    width = network.config.channels
    if pixels.shape[1] % width or pixels.shape[1] == width:
        return [pixels]
    if pixels.is_complex():
        return [*map(torch.complex, _dates(network, pixels.real), _dates(network, pixels.imag))]
    return list(pixels.split(width, 1))


@torch.inference_mode()
def observe(
    network: Network, pixels: np.ndarray, levels: int, registered: bool = True
) -> list[np.ndarray]:
    """(⌈rows / 2^l⌉, ⌈cols / 2^l⌉, features) float32 for each level l, from levelled pixels."""
    batch = torch.from_numpy(np.ascontiguousarray(pixels))[None]
    observed = observe_batch(network, batch, levels, registered)
    return [sites[0].permute(1, 2, 0).contiguous().numpy() for sites in observed]


def observe_batch(
    network: Network, pixels: Tensor, levels: int, registered: bool = True
) -> list[Tensor]:
    """(batch, features, ⌈rows / 2^l⌉, ⌈cols / 2^l⌉) for each level l.

    Each of the network's maps goes to the level nearest its stride, so the top also holds all the
    coarser ones. Every level holds the log image, sharp and smoothed, and the network's own class
    probabilities if it has any. Polarisations and dates lie side by side. A refiner of format
    version 1 learned from maps that were not `registered` with the pixels.
    """
    parts: list[list[Tensor]] = [[] for _ in range(levels)]
    image = LogScaling()(pixels)
    smooth = F.avg_pool2d(F.pad(image, [_BOXCAR // 2] * 4, mode="replicate"), _BOXCAR, 1)
    everywhere = [image, smooth]
    depths = [min(round(np.log2(stride)), levels - 1) for stride in network.strides]
    strides, margin = [2**depth for depth in depths], MARGIN if registered else 0
    for date in (as_batch(network, date) for date in _dates(network, pixels)):
        pyramid = tiled_pyramid(network, date, strides, margin, registered)
        for depth, maps in zip(depths, pyramid, strict=True):
            is_split = network.joins_channels and pixels.shape[1] % network.config.channels
            apart = passes(network, pixels.shape[1]) if is_split else 1
            parts[depth].append(maps.unflatten(0, (-1, apart)).flatten(1, 2))
        if "probabilities" in network.outputs:
            padded = reflect_padded(date, network.multiple).to(next(network.parameters()).device)
            everywhere.append(network.predict(padded)["probabilities"].to(pixels.device))

    observed = []
    for depth, own in enumerate(parts):
        every = [*(on_grid(maps, 1, 2**depth, pixels.shape[2:]) for maps in everywhere), *own]
        observed.append(torch.cat(every, 1).nan_to_num())
    return observed

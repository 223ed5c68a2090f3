"""What each site of the quadtree observes: a network's activations at its scale, and the image."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from sarforge.inference.predictors import check_channels, network_input
from sarforge.inference.scenes import mirrored_into
from sarforge.io.image import SarImage
from sarforge.nets.base import Network
from sarforge.signal.condition import condition
from sarforge.signal.scaling import LogScaling

_SMOOTHING = 5
_TRANSFORMERS, _TRANSFORMER_TILE = ("vit", "timm"), 128
"""These may attend over their whole input, so tiles keep their cost linear in the area."""


def prepared(image: SarImage, level: float) -> np.ndarray:
    """An oriented image's pixels, as tiled inference hands them to a predictor."""
    pixels = image.linear() / np.float32(level)
    return mirrored_into(condition(pixels) if image.is_complex else pixels, image.validity())


def _dates(network: Network, pixels: np.ndarray) -> list[np.ndarray]:
    """A stack that is a whole number of the network's inputs goes through one input at a time."""
    count, rest = divmod(len(pixels), network.config.channels)
    if rest:
        check_channels(network, len(pixels), "")
    return [pixels] if rest else np.split(pixels, count)


def _in_tiles(compute: Callable[[Tensor], list[Tensor]], image: Tensor, side: int) -> list[Tensor]:
    def joined(parts: Sequence[list[Tensor]], axis: int) -> list[Tensor]:
        return [torch.cat(maps, axis) for maps in zip(*parts, strict=True)]

    strips = image.split(side, 2)
    return joined([joined([compute(tile) for tile in s.split(side, 3)], 3) for s in strips], 2)


def _pyramid(network: Network, image: Tensor) -> list[Tensor]:
    if network.config.name not in _TRANSFORMERS:
        return network.pyramid(image)
    side = _TRANSFORMER_TILE + -_TRANSFORMER_TILE % network.multiple
    return _in_tiles(network.pyramid, image, side)


def _at_stride(maps: Tensor, stride: int, wanted: int) -> Tensor:
    if stride == wanted:
        return maps
    if wanted % stride == 0:
        return F.avg_pool2d(maps, wanted // stride, ceil_mode=True)
    size = [-(-side * stride // wanted) for side in maps.shape[2:]]
    return F.interpolate(maps, size, mode="bilinear")


@torch.inference_mode()
def observe(network: Network, pixels: np.ndarray, levels: int) -> list[np.ndarray]:
    """(⌈rows / 2^l⌉, ⌈cols / 2^l⌉, features) float32 for each level l, from `prepared` pixels.

    Each of the network's maps goes to the level nearest its stride, so the top also holds all the
    coarser ones. Every level holds the log image, sharp and smoothed, and the network's own class
    probabilities if it has any. Polarisations and dates lie side by side.
    """
    parts: list[list[Tensor]] = [[] for _ in range(levels)]
    image = LogScaling()(torch.from_numpy(np.abs(pixels)))[None]
    smooth = F.avg_pool2d(F.pad(image, [_SMOOTHING // 2] * 4, mode="replicate"), _SMOOTHING, 1)
    everywhere = [image, smooth]
    for date in _dates(network, pixels):
        fitted = network_input(network, date)
        for stride, maps in zip(network.strides, _pyramid(network, fitted), strict=True):
            level = min(round(np.log2(stride)), levels - 1)
            parts[level].append(_at_stride(maps, stride, 2**level))
        if "probabilities" in network.outputs:
            everywhere.append(network.predict(fitted)["probabilities"])

    observed = []
    for level, own in enumerate(parts):
        rows, cols = (-(-side // 2**level) for side in pixels.shape[1:])
        every = [*(_at_stride(maps, 1, 2**level) for maps in everywhere), *own]
        planes = [maps[0, :, :rows, :cols].permute(1, 2, 0).cpu() for maps in every]
        observed.append(torch.cat(planes, 2).nan_to_num_().numpy())
    return observed

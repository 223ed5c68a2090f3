"""The one way to put a network's feature maps on a grid that lines up with the pixels.

On a grid of stride s, cell i describes pixels s·i to s·i + s − 1. Every function but `tiled_maps`
can be traced with any image size.
"""

from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from sarforge.data.tiling import Tiling
from sarforge.io.image import Window
from sarforge.nets.base import Network
from sarforge.nets.heads.dense import STRIDE as STRIDE

MARGIN = 16
"""Reflected pixels around what a head reads. Near zero padding, features describe the padding."""


def reflect_padded(pixels: Tensor, multiple: int, margin: int = 0) -> Tensor:
    """The last two axes, reflected by `margin` on each side, and then on to a multiple."""
    if pixels.is_complex():  # ONNX has no complex numbers, so their parts are moved one by one
        return torch.complex(
            *(reflect_padded(p, multiple, margin) for p in (pixels.real, pixels.imag))
        )
    for axis in (-2, -1):
        size = pixels.shape[axis]
        padded = (size + 2 * margin + multiple - 1) // multiple * multiple
        places = torch.arange(padded, device=pixels.device) - margin
        places = places % torch.full((), 2 * size, dtype=places.dtype, device=pixels.device)
        pixels = pixels.index_select(axis, torch.minimum(places, 2 * size - 1 - places))
    return pixels


def as_batch(network: Network, pixels: Tensor) -> Tensor:
    """(images, channels, rows, cols) as the network takes it.

    A one-channel network gets each polarisation as an image. A wider one gets the channels
    repeated to fill it.
    """
    if pixels.is_complex():
        return torch.complex(as_batch(network, pixels.real), as_batch(network, pixels.imag))
    width, count = network.config.channels, pixels.shape[1]
    if width == 1:
        return pixels.flatten(0, 1)[:, None]
    return pixels if count == width else pixels[:, [channel % count for channel in range(width)]]


def network_input(network: Network, pixels: np.ndarray) -> Tensor:
    """One image's levelled (channels, rows, cols) pixels, padded to fit and on the device."""
    image = torch.from_numpy(np.ascontiguousarray(pixels)).to(next(network.parameters()).device)
    return reflect_padded(as_batch(network, image[None]), network.multiple)


def on_grid(
    maps: Tensor, stride: int, wanted: int, shape: Sequence[int], first_centre: float | None = None
) -> Tensor:
    """(batch, features, ⌈rows / wanted⌉, ⌈cols / wanted⌉) for an image of `shape`, (rows, cols).

    `maps` has a cell every `stride` pixels, the first centred on pixel `first_centre`: by default
    the middle of the first `stride` pixels. Finer maps are averaged, and coarser ones interpolated.
    """
    centre = (stride - 1) / 2 if first_centre is None else first_centre
    if (factor := wanted // stride) > 1:
        maps = F.avg_pool2d(maps, factor, ceil_mode=True)
        centre, stride = centre + (factor - 1) * stride / 2, factor * stride
    shift = ((wanted - 1) / 2 - centre) / stride
    for axis, size in zip((2, 3), shape, strict=True):
        cells = torch.arange((size + wanted - 1) // wanted, device=maps.device)
        places = (cells * (wanted / stride) + shift).clamp_min(0)
        before = places.long()
        last = torch.full_like(before, maps.shape[axis] - 1)
        first = maps.index_select(axis, before.minimum(last))
        if stride != wanted or shift % 1:
            weights = (places - before).to(maps.dtype).view(-1, *[1] * (3 - axis))
            first = first.lerp(maps.index_select(axis, (before + 1).minimum(last)), weights)
        maps = first
    return maps


def aligned_maps(
    network: Network, pixels: Tensor, strides: Sequence[int] | None = None, margin: int = 0
) -> list[Tensor]:
    """Each map of a batch from `as_batch`, on the grid of its own stride or of `strides`."""
    pyramid = network.pyramid(reflect_padded(pixels, network.multiple, margin))
    return [
        on_grid(maps, own, wanted, pixels.shape[2:], network.first_centre(own) - margin)
        for maps, own, wanted in zip(
            pyramid, network.strides, strides or network.strides, strict=True
        )
    ]


@torch.no_grad()
def tiled_maps(
    network: Network,
    pixels: np.ndarray,
    strides: Sequence[int],
    margin: int = MARGIN,
    registered: bool = True,
) -> list[Tensor]:
    """`aligned_maps` of one image's levelled (channels, rows, cols) pixels, on the CPU.

    Tiles, each with `margin` pixels of its neighbours, keep a transformer's cost linear in the
    area. Each of `strides` divides 32. Without `registered`, `first_centre` is ignored.
    """
    shape, device = pixels.shape[1:], next(network.parameters()).device
    image = as_batch(network, torch.from_numpy(np.ascontiguousarray(pixels))[None])
    image = reflect_padded(image, 1, margin)
    centres = [network.first_centre(s) if registered else (s - 1) / 2 for s in network.strides]
    whole: list[Tensor] = []
    for core in Tiling(tile=network.tile, overlap=0).windows(shape):
        around = Window(core.row, core.col, core.rows + 2 * margin, core.cols + 2 * margin)
        tile = reflect_padded(image[..., *around.slices].to(device), network.multiple)
        for index, maps in enumerate(network.pyramid(tile)):
            wanted = strides[index]
            maps = on_grid(maps, network.strides[index], wanted, core[2:], centres[index] - margin)
            if index == len(whole):
                whole.append(torch.empty(*maps.shape[:2], *(-(-side // wanted) for side in shape)))
            cells = Window(core.row // wanted, core.col // wanted, *maps.shape[2:])
            whole[index][..., *cells.slices] = maps
    return whole

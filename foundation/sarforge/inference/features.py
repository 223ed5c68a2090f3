"""The one way to put a network's feature maps on a grid that lines up with the pixels.

On a grid of stride s, cell i describes pixels s·i to s·i + s − 1. Every function but `tiled_maps`
can be traced with any image size.
"""

from collections.abc import Iterable, Sequence
from itertools import product
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from sarforge.data.tiling import even_step
from sarforge.nets.base import Network
from sarforge.nets.heads.dense import STRIDE as STRIDE
from sarforge.nets.layers.reflection import reflected

MARGIN = 16
"""Reflected pixels around what a head reads. Near zero padding, features describe the padding."""
_PIXELS_PER_BATCH = {"cpu": 2**17}
_GPU_PIXELS_PER_BATCH = 2**21


def reflect_padded(pixels: Tensor, multiple: int, margin: int = 0) -> Tensor:
    """The last two axes, reflected by `margin` on each side, and then on to a multiple."""
    if pixels.is_complex():  # ONNX has no complex numbers, so their parts are moved one by one
        return torch.complex(
            *(reflect_padded(p, multiple, margin) for p in (pixels.real, pixels.imag))
        )
    for axis in (-2, -1):
        padded = (pixels.shape[axis] + 2 * margin + multiple - 1) // multiple * multiple
        pixels = reflected(pixels, axis, torch.arange(padded, device=pixels.device) - margin)
    return pixels


def passes(network: Network, channels: int) -> int:
    """How many of the network's inputs `as_batch` makes of one image with these channels."""
    width = network.config.channels
    return -(-channels // width) if width == 1 or network.joins_channels else 1


def takes_channels(network: Network, channels: int) -> bool:
    """False if an image has more channels than `as_batch` can give the network."""
    return channels <= network.config.channels * passes(network, channels)


def as_batch(network: Network, pixels: Tensor) -> Tensor:
    """(images, channels, rows, cols) as the network takes it: `passes` inputs for each image.

    A one-channel network gets each polarisation as an image. One that joins channels gets them as
    they are, or if they are too many, in full groups of neighbours, of which the last may overlap
    the one before. Any other gets the channels repeated to fill it.
    """
    if pixels.is_complex():
        return torch.complex(as_batch(network, pixels.real), as_batch(network, pixels.imag))
    width, count = network.config.channels, pixels.shape[1]
    if width == 1:
        return pixels.flatten(0, 1)[:, None]
    if network.joins_channels:
        if count <= width:
            return pixels
        starts = [*range(0, count - width, width), count - width]
        return torch.stack([pixels[:, start : start + width] for start in starts], 1).flatten(0, 1)
    return pixels if count == width else pixels[:, [channel % count for channel in range(width)]]


def network_input(network: Network, pixels: np.ndarray) -> Tensor:
    """One image's levelled (channels, rows, cols) pixels, padded to fit and on the device."""
    image = torch.from_numpy(np.ascontiguousarray(pixels)).to(next(network.parameters()).device)
    return reflect_padded(as_batch(network, image[None]), network.multiple)


def _is_recorded() -> bool:
    """True while a graph is being recorded, which must not branch on the image's size."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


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
        count = (size + wanted - 1) // wanted
        is_slice = stride == wanted and shift >= 0 and not shift % 1
        if is_slice and not _is_recorded() and shift + count <= maps.shape[axis]:
            maps = maps.narrow(axis, int(shift), count)
            continue
        cells = torch.arange(count, device=maps.device)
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


def _tiles(pixels: Tensor, counts: Sequence[int], steps: Sequence[int], margin: int) -> Tensor:
    """(batch · tiles, channels, rows, cols): each image's tiles row by row, with their margins."""
    if pixels.is_complex():
        return torch.complex(
            *(_tiles(p, counts, steps, margin) for p in (pixels.real, pixels.imag))
        )
    for axis, count, step in zip((3, 2), counts[::-1], steps[::-1], strict=True):
        starts, within = (torch.arange(n, device=pixels.device) for n in (count, step + 2 * margin))
        places = (starts[:, None] * step + within - margin).flatten()
        pixels = reflected(pixels, axis, places).unflatten(axis, (count, step + 2 * margin))
    return pixels.permute(0, 2, 4, 1, 3, 5).flatten(0, 2)


def tiled_pyramid(
    network: Network,
    pixels: Tensor,
    strides: Sequence[int],
    margin: int = MARGIN,
    registered: bool = True,
) -> list[Tensor]:
    """`aligned_maps`, computed on equal tiles of at most `network.tile` pixels.

    Tiles, each with `margin` pixels of its neighbours, keep a transformer's cost linear in the
    area. Each of `strides` divides 32. Without `registered`, `first_centre` is ignored.
    """
    shape, device = pixels.shape[2:], next(network.parameters()).device
    counts = [(side + network.tile - 1) // network.tile for side in shape]
    steps: list[Any] = [torch.sym_min(side, even_step(side, network.tile)) for side in shape]
    centres = [network.first_centre(s) if registered else (s - 1) / 2 for s in network.strides]

    def maps_of(tiles: Tensor) -> list[Tensor]:
        pyramid = network.pyramid(reflect_padded(tiles.to(device), network.multiple))
        return [
            on_grid(maps, own, wanted, steps, centre - margin).to(pixels.device)
            for maps, own, wanted, centre in zip(
                pyramid, network.strides, strides, centres, strict=True
            )
        ]

    def joined(maps: Tensor, stride: int) -> Tensor:
        maps = maps.unflatten(0, (pixels.shape[0], *counts)).permute(0, 3, 1, 4, 2, 5)
        rows, cols = ((side + stride - 1) // stride for side in shape)
        return maps.flatten(4, 5).flatten(2, 3)[:, :, :rows, :cols]

    tiles = _tiles(pixels, counts, steps, margin)
    if torch.compiler.is_compiling():
        return list(map(joined, maps_of(tiles), strides))
    most_pixels = _PIXELS_PER_BATCH.get(device.type, _GPU_PIXELS_PER_BATCH)
    groups = map(maps_of, tiles.split(max(1, most_pixels // tiles[0, 0].numel())))
    if len(tiles) == pixels.shape[0] or torch.is_grad_enabled() or torch.jit.is_tracing():
        return list(map(joined, map(torch.cat, zip(*groups, strict=True)), strides))
    mosaics = _mosaics(groups, pixels.shape[0], counts)
    return [
        maps[:, :, : -(-shape[0] // stride), : -(-shape[1] // stride)]
        for maps, stride in zip(mosaics, strides, strict=True)
    ]


def _mosaics(groups: Iterable[list[Tensor]], images: int, counts: Sequence[int]) -> list[Tensor]:
    """The maps of whole images, into which those of each group of tiles are copied as they come."""
    mosaics: list[Tensor] = []
    places = product(range(images), *map(range, counts))
    for group in groups:
        mosaics = mosaics or [
            m.new_empty(images, counts[0] * m.shape[2], counts[1] * m.shape[3], m.shape[1]).movedim(
                3, 1
            )
            for m in group
        ]
        for tile in zip(*group, strict=True):
            image, row, col = next(places)
            for mosaic, maps in zip(mosaics, tile, strict=True):
                rows, cols = maps.shape[1:]
                mosaic[image, :, row * rows : (row + 1) * rows, col * cols : (col + 1) * cols] = (
                    maps
                )
    return mosaics


@torch.no_grad()
def tiled_maps(
    network: Network,
    pixels: np.ndarray,
    strides: Sequence[int],
    margin: int = MARGIN,
    registered: bool = True,
) -> list[Tensor]:
    """`tiled_pyramid` of one image's levelled (channels, rows, cols) pixels, on the CPU."""
    image = as_batch(network, torch.from_numpy(np.ascontiguousarray(pixels))[None])
    return tiled_pyramid(network, image, strides, margin, registered)

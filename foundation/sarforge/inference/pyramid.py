"""A network's feature maps of an image of any size, in memory that only the result outgrows."""

import math
from collections.abc import Callable
from itertools import pairwise, product

import numpy as np
from torch import Tensor

from sarforge.data.tiling import even_spans
from sarforge.inference.features import aligned_maps, as_batch
from sarforge.nets.base import Network

WHOLE_PIXELS = 512**2
"""An image of up to this many pixels goes through the network in one piece."""
_FADE = 16
"""Pixels on each side of a border between tiles, over which one gives way to the other."""


def blended_maps(
    network: Network, pixels: Tensor, join: Callable[[Tensor], np.ndarray]
) -> list[np.ndarray]:
    """`aligned_maps` of one image's levelled (channels, rows, cols) pixels, tile by tile.

    Each tile has `network.margin` pixels of context, so a network that looks no further gives the
    maps of the whole image. Tiles also fade into each other, for one whose attention is global.
    `join` makes one (features, rows, cols) map from those of the image's passes.
    """
    device, shape = next(network.parameters()).device, pixels.shape[1:]

    def maps_of(tile: Tensor) -> list[np.ndarray]:
        return [*map(join, aligned_maps(network, as_batch(network, tile[None].to(device))))]

    if math.prod(shape) <= WHOLE_PIXELS:
        return maps_of(pixels)
    # Tiles start on every map's grid, so that their cells are those of the whole image.
    unit = math.lcm(network.multiple, *network.strides)
    reach = math.ceil((network.margin + _FADE) / unit) * unit
    side = max(network.tile, 4 * reach)
    whole: list[np.ndarray] = []
    for core in product(*(_cores(length, side, unit) for length in shape)):
        window = [slice(max(0, start - reach), stop + reach) for start, stop in core]
        maps = maps_of(pixels[:, window[0], window[1]])
        whole = whole or [
            np.zeros((len(cells), *(-(-length // stride) for length in shape)), np.float32)
            for cells, stride in zip(maps, network.strides, strict=True)
        ]
        for total, cells, stride in zip(whole, maps, network.strides, strict=True):
            rows, cols = (
                np.arange(count) + span.start // stride
                for count, span in zip(cells.shape[1:], window, strict=True)
            )
            down, across = (
                _weights((indices + 0.5) * stride, *ends, length)
                for indices, ends, length in zip((rows, cols), core, shape, strict=True)
            )
            total[:, rows[0] : rows[-1] + 1, cols[0] : cols[-1] + 1] += cells * np.outer(
                down, across
            )
    return whole


def _cores(length: int, side: int, unit: int) -> list[tuple[int, int]]:
    """The first pixel and the end of each part of an axis."""
    starts = [unit * span.start for span in even_spans(-(-length // unit), -(-length // side))]
    return list(pairwise([*starts, length]))


def _weights(centres: np.ndarray, start: int, stop: int, length: int) -> np.ndarray:
    """A tile's share in cells that are centred there. The shares of all tiles sum to 1."""
    rising, falling = (np.clip((centres - end) / (2 * _FADE) + 0.5, 0, 1) for end in (start, stop))
    return ((rising if start else 1) - falling * (stop < length)).astype(np.float32)

"""A model's feature maps of an image, joined on one grid."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from sarforge.errors import DataError
from sarforge.image import SarImage
from sarforge.model import FrozenModel
from sarforge.signal.scaling import LogScaling

STRIDE = 4
"""Pixels for each cell of the grid."""
MAX_BYTES = 8 * 2**30
_TILE = 128
_FLOAT16_MAX = 65_000


@torch.no_grad()
def dense_features(model: FrozenModel, image: SarImage, level: float) -> Tensor:
    """(⌈rows / 4⌉, ⌈cols / 4⌉, features) float16: every map of every polarisation, side by side.

    The network sees tiles of at most 128², so that a ViT's cost is linear in the area.
    """
    pixels = model.prepare(image, level)
    multiple = int(np.lcm(model.network.multiple, STRIDE))
    padding = [(0, 0), (0, 0), *((0, -side % multiple) for side in pixels.shape[2:])]
    pixels = torch.from_numpy(np.pad(pixels.cpu().numpy(), padding, mode="symmetric"))
    rows, cols = (_tile_sizes(side, multiple) for side in pixels.shape[2:])
    strips = [
        torch.cat([_of_tile(model, tile) for tile in strip.split(cols, 3)], 1)
        for strip in pixels.split(rows, 2)
    ]
    down, across = (-(-side // STRIDE) for side in image.oriented().data.shape[1:])
    return torch.cat(strips)[:down, :across]


def _tile_sizes(side: int, multiple: int) -> list[int]:
    """As equal as `multiple` allows."""
    parts = np.array_split(np.arange(side // multiple), -(-side // max(_TILE, multiple)))
    return [multiple * len(part) for part in parts]


def _of_tile(model: FrozenModel, tile: Tensor) -> Tensor:
    size = [side // STRIDE for side in tile.shape[2:]]
    maps = [
        F.adaptive_avg_pool2d(level, size)
        if level.shape[2] >= size[0]
        else F.interpolate(level, size, mode="bilinear")
        for level in model.network.pyramid(tile.to(model.device))
    ]
    joined = torch.cat(maps, 1).permute(2, 3, 0, 1).flatten(2)
    return joined.clamp(-_FLOAT16_MAX, _FLOAT16_MAX).half().cpu()


def log_image(image: SarImage, level: float) -> Tensor:
    """(channels, rows, cols) log amplitude, roughly centred and of unit spread."""
    return 8 * (LogScaling()(torch.from_numpy(image.amplitude() / level)) - 1 / 3)


class FeatureStore:
    """Computes each image's features once, for all heads."""

    def __init__(self, model: FrozenModel, level: float) -> None:
        self.model, self.level = model, level
        self._features: dict[SarImage, Tensor] = {}

    def __call__(self, image: SarImage) -> Tensor:
        if image not in self._features:
            if sum(features.nbytes for features in self._features.values()) > MAX_BYTES:
                raise DataError(
                    f"The labelled scenes' features pass the limit of {MAX_BYTES // 2**30} GiB. "
                    "Use fewer scenes, or smaller --fractions."
                )
            self._features[image] = dense_features(self.model, image, self.level)
        return self._features[image]

    def forget(self) -> None:
        self._features.clear()

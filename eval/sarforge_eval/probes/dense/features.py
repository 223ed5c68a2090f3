"""A model's feature maps of an image, joined on one grid."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from sarforge.errors import DataError
from sarforge.io.image import SarImage
from sarforge.models.frozen import FrozenModel
from sarforge.signal.scaling import LogScaling

STRIDE = 4
"""Pixels for each cell of the grid."""
MAX_BYTES = 8 * 2**30
_TILE, _ATTENTION_TILE, _MARGIN = 256, 128, 16
_FLOAT16_MAX = 65_000


@torch.no_grad()
def dense_features(model: FrozenModel, image: SarImage, level: float) -> Tensor:
    """(⌈rows / 4⌉, ⌈cols / 4⌉, features) float16: every map of every polarisation, side by side.

    The network sees tiles, so that a ViT's cost is linear in the area. Each has a margin that is
    then cut off, since features near a network's zero padding say more of it than of the scene.
    """
    pixels, rows, cols = model.prepare(image, level), *image.oriented().data.shape[1:]
    multiple = int(np.lcm(model.network.multiple, 2 * STRIDE))
    margin = -(-2 * _MARGIN // multiple) * multiple // 2
    padding = [(0, 0), (0, 0), *((margin, margin + -side % multiple) for side in (rows, cols))]
    padded = np.pad(pixels[..., :rows, :cols].cpu().numpy(), padding, mode="symmetric")
    side = _ATTENTION_TILE if model.network.config.name in ("vit", "timm") else _TILE
    inner = slice(margin // STRIDE, -margin // STRIDE)

    def tile(down: tuple[int, int], across: tuple[int, int]) -> Tensor:
        window = padded[..., down[0] : down[1] + 2 * margin, across[0] : across[1] + 2 * margin]
        return _of_tile(model, torch.from_numpy(window))[inner, inner]

    strips = [
        torch.cat([tile(down, across) for across in _spans(cols, side, multiple)], 1)
        for down in _spans(rows, side, multiple)
    ]
    return torch.cat(strips)[: -(-rows // STRIDE), : -(-cols // STRIDE)]


def _spans(size: int, side: int, multiple: int) -> list[tuple[int, int]]:
    """Starts and ends of tiles of about `side` that cover `size`, as equal as `multiple` allows."""
    parts = np.array_split(np.arange(-(-size // multiple)), -(-size // max(side, multiple)))
    return [(multiple * part[0], multiple * (part[-1] + 1)) for part in parts]


def _of_tile(model: FrozenModel, tile: Tensor) -> Tensor:
    size = (tile.shape[2] // STRIDE, tile.shape[3] // STRIDE)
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

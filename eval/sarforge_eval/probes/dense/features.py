"""A model's feature maps of an image, joined on one grid."""

import torch
from torch import Tensor

from sarforge.data.preprocess import measure
from sarforge.errors import DataError
from sarforge.inference.features import STRIDE, tiled_maps
from sarforge.io.image import SarImage
from sarforge.models.frozen import FrozenModel
from sarforge.nets.heads.dense import head_image

MAX_BYTES = 8 * 2**30
_FLOAT16_MAX = 65_000


def dense_features(model: FrozenModel, image: SarImage, level: float) -> Tensor:
    """(⌈rows / 4⌉, ⌈cols / 4⌉, features) float16: every map of every polarisation, side by side."""
    network = model.network
    maps = tiled_maps(network, model.levelled(image, level), [STRIDE] * len(network.strides))
    joined = torch.cat(maps, 1).permute(2, 3, 0, 1).flatten(2)
    return joined.clamp(-_FLOAT16_MAX, _FLOAT16_MAX).half().contiguous()


def log_image(image: SarImage, level: float) -> Tensor:
    """(channels, rows, cols) log amplitude, roughly centred and of unit spread."""
    return head_image(torch.from_numpy(measure(image).levelled(level)))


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

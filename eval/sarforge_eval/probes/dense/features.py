"""A model's feature maps of an image, joined on one grid."""

import torch
import torch.nn.functional as F
from torch import Tensor

from sarforge.data.preprocess import measure
from sarforge.errors import DataError
from sarforge.inference.features import STRIDE, tiled_maps
from sarforge.io.image import SarImage
from sarforge.models.frozen import FrozenModel
from sarforge.nets.heads.dense import head_image
from sarforge_eval.datasets.scenes import SceneSet
from sarforge_eval.probes.controls import imagenet_control, pixel_statistics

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


def feature_source(kind: str, model: FrozenModel, scenes: SceneSet) -> tuple[FrozenModel, float]:
    """The network and the level of "model" or of a control. One without a network gets `model`."""
    if kind in ("model", "random"):
        return model.untrained() if kind == "random" else model, scenes.level_for(model)
    return imagenet_control(model.device) if kind == "imagenet" else model, scenes.level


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
            self._features[image] = self._compute(image)
        return self._features[image]

    def _compute(self, image: SarImage) -> Tensor:
        return dense_features(self.model, image, self.level)

    def forget(self) -> None:
        self._features.clear()


class StatisticsStore(FeatureStore):
    """Gives pixel statistics in place of the model's maps."""

    def _compute(self, image: SarImage) -> Tensor:
        statistics = pixel_statistics(log_image(image, self.level))
        cells = F.avg_pool2d(statistics, STRIDE, ceil_mode=True)
        return cells.permute(1, 2, 0).half().contiguous()

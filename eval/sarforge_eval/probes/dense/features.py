"""A model's feature maps of an image, joined on one grid."""

import torch
import torch.nn.functional as F
from torch import Tensor

from sarforge.data.preprocess import measure
from sarforge.errors import DataError
from sarforge.inference.features import MARGIN, STRIDE, tiled_maps
from sarforge.io.image import SarImage
from sarforge.models.frozen import FrozenModel
from sarforge.nets.heads.dense import head_image
from sarforge_eval.cache import model_digest
from sarforge_eval.datasets.scenes import SceneSet
from sarforge_eval.probes.controls import (
    PUBLIC_CONTROLS,
    control_digest,
    equal_shares,
    pixel_statistics,
    public_control,
)

MAX_BYTES = 8 * 2**30
_FLOAT16_MAX = 65_000


def joined_maps(
    model: FrozenModel, image: SarImage, level: float, stride: int = STRIDE, margin: int = MARGIN
) -> Tensor:
    """(features, ⌈rows / stride⌉, ⌈cols / stride⌉): every map of every pass, side by side."""
    strides = [stride] * len(model.network.strides)
    maps = tiled_maps(model.network, model.levelled(image, level), strides, margin)
    return torch.cat(maps, 1).flatten(0, 1)


def dense_features(
    model: FrozenModel, image: SarImage, level: float, margin: int = MARGIN
) -> Tensor:
    """`joined_maps` as (⌈rows / 4⌉, ⌈cols / 4⌉, features) float16."""
    joined = joined_maps(model, image, level, margin=margin).permute(1, 2, 0)
    return joined.clamp(-_FLOAT16_MAX, _FLOAT16_MAX).half().contiguous()


def log_image(image: SarImage, level: float) -> Tensor:
    """(channels, rows, cols) log amplitude, roughly centred and of unit spread."""
    return head_image(torch.from_numpy(measure(image).levelled(level)))


def feature_source(kind: str, model: FrozenModel, scenes: SceneSet) -> tuple[FrozenModel, float]:
    """The network and the level of "model" or of a control. One without a network gets `model`."""
    if kind in ("model", "random"):
        return model.untrained() if kind == "random" else model, scenes.level_for(model)
    return public_control(kind, model.device) if kind in PUBLIC_CONTROLS else model, scenes.level


def source_digest(kind: str, source: FrozenModel) -> str:
    """Identifies the weights of the network that `feature_source` gave for `kind`."""
    return control_digest(kind) if kind in PUBLIC_CONTROLS else model_digest(source)


class FeatureStore:
    """Computes each image's features once, for all heads."""

    def __init__(self, model: FrozenModel, level: float, margin: int = MARGIN) -> None:
        self.model, self.level, self.margin = model, level, margin
        self.gains: Tensor | float = 1.0
        """What a head multiplies each feature by, once it is standardised."""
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
        return dense_features(self.model, image, self.level, self.margin)

    def forget(self) -> None:
        self._features.clear()


class StatisticsStore(FeatureStore):
    """Gives pixel statistics in place of the model's maps."""

    def _compute(self, image: SarImage) -> Tensor:
        return _statistics(image, self.level)


class JoinedStore(FeatureStore):
    """Gives the model's maps beside pixel statistics, each with half of the norm."""

    def _compute(self, image: SarImage) -> Tensor:
        groups = [super()._compute(image), _statistics(image, self.level)]
        self.gains = torch.from_numpy(equal_shares([group.shape[2] for group in groups])).float()
        return torch.cat(groups, 2)


def _statistics(image: SarImage, level: float) -> Tensor:
    cells = F.avg_pool2d(pixel_statistics(log_image(image, level)), STRIDE, ceil_mode=True)
    return cells.permute(1, 2, 0).half().contiguous()

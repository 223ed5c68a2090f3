"""The statistics and the features on one scale, and the features in fewer dimensions."""

from dataclasses import dataclass

import torch
from torch import Tensor

from sarforge_eval.adapt.auto.regression import Layers
from sarforge_eval.probes.fitting import seeded

COMPONENTS = 96
_FEATURE_VARIANCE = 10.0


@dataclass(frozen=True, eq=False)
class Inputs:
    """An affine map from samples' values to the standardised statistics, and after them the
    principal components of the standardised features. These have the same total variance whatever
    their number, so that one penalty suits every model.
    """

    mean: Tensor
    matrix: Tensor
    """(planes, inputs)."""
    statistics: int
    """How many of the planes, and of the inputs, are statistics."""

    @classmethod
    def of(cls, values: Tensor, weights: Tensor, statistics: int) -> "Inputs":
        weights = weights / weights.sum()
        mean = weights @ values
        centred = (values - mean) * weights.sqrt()[:, None]
        spread = centred.square().sum(0).sqrt()
        blocks = [(1 / (spread[:statistics] + 0.01)).diag()]
        if len(own := spread[statistics:]):
            scale = 1 / (own + 0.01 * own.mean() + 1e-6)
            standard = centred[:, statistics:] * scale
            with seeded(0):
                axes = torch.svd_lowrank(standard, min(COMPONENTS, *standard.shape))[2]
            blocks.append(scale[:, None] * axes * (_FEATURE_VARIANCE / len(own)) ** 0.5)
        return cls(mean, torch.block_diag(*blocks), statistics)

    def __call__(self, values: Tensor) -> Tensor:
        return (values - self.mean) @ self.matrix

    def folded(self, layers: Layers) -> Layers:
        """The layers that give the same from the values themselves. They may omit the features."""
        weight = layers.weight @ self.matrix[:, : layers.weight.shape[1]].T
        return Layers(weight, layers.bias - weight @ self.mean, layers.second)

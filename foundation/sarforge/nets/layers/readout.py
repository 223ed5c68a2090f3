"""The feature maps that a `JointVit` offers, made from what its decoder predicts. No weights."""

import math
from typing import Self

import torch
import torch.nn.functional as F
from pydantic import NonNegativeInt, PositiveFloat, PositiveInt, model_validator
from torch import Tensor

from sarforge.core.precision import without_autocast
from sarforge.core.settings import Settings
from sarforge.nets.layers.context import gaussian_mean, mean_of_like_cells

_WIDEST_SIGMA = 24
_GUIDE_COMPONENTS, _GUIDE_GAINS = 16, (0.35, 2.8)
"""Cells are alike by the teacher's leading components and by brightness, with these weights."""


class MapsConfig(Settings):
    """A probe standardises each feature, so a group's weight in it is its number of features."""

    scales: NonNegativeInt = 12
    """Gaussian means of each channel at stride 4, with σ from 1 to 24 pixels in equal ratios."""
    predicted: NonNegativeInt = 8
    """Further features at stride 4: mixtures of the statistics predicted of another look."""
    taught: PositiveInt = 32
    """Features at stride 8, which are mixtures of the teacher's components."""
    pooled: PositiveInt = 40
    """Features at stride 16: such mixtures, averaged over nearby cells of the same kind."""
    reach: NonNegativeInt = 48
    """The σ of that average, in pixels. With 0, each cell keeps its own."""
    tolerance: PositiveFloat = 0.1
    """The squared difference between two cells at which their weight falls by a factor of e."""

    @model_validator(mode="after")
    def _has_a_fine_map(self) -> Self:
        if not self.scales + self.predicted:
            raise ValueError("scales and predicted are both 0, which leaves no map at stride 4.")
        return self


def channel_means(image: Tensor, scales: int) -> list[Tensor]:
    """A (batch, channels, rows / 4, cols / 4) Gaussian mean for each scale, the finest first."""
    cells, ratio = F.avg_pool2d(image, 4), _WIDEST_SIGMA ** (1 / max(scales - 1, 1))
    with without_autocast(image.device):
        return [gaussian_mean(cells, ratio**index / 4) for index in range(scales)]


def mixtures(components: Tensor, count: int) -> Tensor:
    """`count` orthogonal mixtures, each of which holds all of the leading components.

    Standardised one by one, the components themselves would make the weakest count as much as the
    strongest. The weights are a cosine transform, with the components beyond `count` folded in.
    """
    index = torch.arange(components.shape[1], device=components.device) + 0.5
    angles = math.pi / count * (torch.arange(count, device=components.device)[:, None] + 0.5)
    weights = (angles * index).cos() * (2 / count) ** 0.5
    return F.conv2d(components, weights[..., None, None].to(components.dtype))


def feature_maps(
    config: MapsConfig, image: Tensor, taught: Tensor, predicted: Tensor
) -> list[Tensor]:
    """Maps at strides 4, 8 and 16, from a log image of about unit spread and the decoder's maps."""
    fine = channel_means(image, config.scales)
    fine += [mixtures(predicted, config.predicted).float()] if config.predicted else []
    coarse = F.avg_pool2d(taught, 2).float()
    pooled = mixtures(coarse, config.pooled).float()
    if config.reach:
        parts = coarse[:, :_GUIDE_COMPONENTS], F.avg_pool2d(image, 16)
        guide = torch.cat([gain * part for gain, part in zip(_GUIDE_GAINS, parts, strict=True)], 1)
        pooled = mean_of_like_cells(pooled, guide, config.reach / 16, config.tolerance)
    return [torch.cat(fine, 1), mixtures(taught, config.taught).float(), pooled]

"""The feature maps that a `JointVit` offers, made from what its decoder predicts. No weights."""

import math

import torch
import torch.nn.functional as F
from pydantic import NonNegativeInt, PositiveFloat, PositiveInt
from torch import Tensor

from sarforge.core.precision import without_autocast
from sarforge.core.settings import Settings
from sarforge.nets.layers.context import gaussian_mean, mean_of_like_cells

_GUIDE_COMPONENTS = 16


class MapsConfig(Settings):
    """A probe standardises each feature, so a group's weight in it is its number of features."""

    sigmas: tuple[PositiveFloat, ...] = (0.3, 0.6, 1.0, 2.0, 4.0)
    """In cells of 4 pixels. For each, every channel has a mean and a deviation."""
    predicted: bool = True
    """Whether the stride-4 map also holds the statistics that are predicted of another look."""
    taught: PositiveInt = 16
    """Features at stride 8, which are mixtures of the teacher's components."""
    pooled: PositiveInt = 40
    """Features at stride 16: such mixtures, averaged over nearby cells of the same kind."""
    reach: NonNegativeInt = 48
    """The σ of that average, in pixels. With 0, each cell keeps its own."""
    tolerance: PositiveFloat = 0.1
    """The squared difference between two cells at which their weight falls by a factor of e."""


def channel_statistics(image: Tensor, sigmas: tuple[float, ...]) -> Tensor:
    """(batch, 2 × sigmas × channels, rows / 4, cols / 4): Gaussian means and deviations."""
    with without_autocast(image.device):  # a variance is a small difference
        moments = torch.cat([F.avg_pool2d(image**power, 4) for power in (1, 2)], 1)
        layers = []
        for sigma in sigmas:
            mean, square = gaussian_mean(moments, sigma).chunk(2, 1)
            layers += [mean, (square - mean**2).clamp_min(1e-6).sqrt()]
        return torch.cat(layers, 1)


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
    fine = [channel_statistics(image, config.sigmas)] if config.sigmas else []
    fine += [predicted.float()] if config.predicted or not fine else []
    coarse = F.avg_pool2d(taught, 2).float()
    pooled = mixtures(coarse, config.pooled).float()
    if config.reach:
        brightness = F.avg_pool2d(image, 16)
        guide = torch.cat([coarse[:, :_GUIDE_COMPONENTS] / 2, math.sqrt(8) * brightness], 1)
        pooled = mean_of_like_cells(pooled, guide, config.reach / 16, config.tolerance)
    return [torch.cat(fine, 1), mixtures(taught, config.taught).float(), pooled]

"""The default head for masks and heights, and its layer of unfamiliar ground.

Checkpoints hold these layers, so a head that computes something else needs a name of its own.
"""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from pydantic import Field, NonNegativeInt, PositiveInt
from torch import Tensor, nn

from sarforge.core.settings import Settings
from sarforge.nets.heads.dense import STRIDE
from sarforge.nets.layers.statistics import blurred, enlarged_to

_FARTHEST = 3.0
_SHARPNESS = 4.0
_HANDOVER = (0.8, 1.2)
"""The distances between which the fallback takes over."""


def log_height(height_m: Tensor) -> Tensor:
    """log(1 + h), mirrored for heights below zero."""
    return height_m.sign() * height_m.abs().log1p()


def lead(logits: Tensor) -> Tensor:
    """How far the greatest logit is over the next, along axis 1, which is kept."""
    best = logits.topk(min(2, logits.shape[1]), 1).values
    return best[:, :1] - best[:, -1:]


class PixelHeadConfig(Settings):
    """The sizes of a `PixelHead`."""

    strides: tuple[PositiveInt, ...]
    """Of each map that it reads. The first is 1, the second 4, and all others multiples of 4."""
    widths: tuple[PositiveInt, ...]
    """The planes of each map."""
    class_count: int = Field(ge=0, le=255)
    """0 for heights."""
    hidden: NonNegativeInt
    """Hidden units. Without any, the head is linear."""
    dimensions: PositiveInt
    """Of the space in which ground is compared with the labelled ground."""
    fallback: bool = False
    """True if a second linear head answers for ground that is far from every class."""


class PixelHead(nn.Module):
    """A linear layer, and beside it one hidden layer, on each pixel's interpolated maps.

    Interpolation commutes with the first layer, so that is applied to each map at its own stride,
    and only its few outputs are enlarged.
    """

    bounds: Tensor
    """The least and the greatest `log_height` that it gives."""
    leads: Tensor
    """For each class, the lead over the next likeliest that nearly all its labelled pixels have."""

    def __init__(self, config: PixelHeadConfig) -> None:
        super().__init__()
        self.config, outputs = config, config.class_count or 1
        self._rows = outputs + config.hidden + outputs * config.fallback
        self.first = nn.Linear(sum(config.widths), self._rows)
        self.second = nn.Parameter(torch.zeros(outputs, config.hidden))
        self.embedding = nn.Linear(sum(config.widths[1:]), config.dimensions)
        self.whitening = nn.Conv2d(config.dimensions, outputs * config.dimensions, 1)
        self.register_buffer("bounds", torch.zeros(2))
        self.register_buffer("leads", torch.zeros(outputs))

    def forward(self, maps: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """The probabilities or the height in metres, and how unfamiliar each pixel's ground is.

        The latter is a Mahalanobis distance from the labelled ground of the class that the pixel is
        given, or if that is less, how near it lies to another class. Both are (batch, planes, rows,
        cols).
        """
        config, (fine, *coarse) = self.config, maps
        outputs, width = config.class_count or 1, config.widths[0]
        weight = torch.cat([self.first.weight[:, width:], self.embedding.weight])
        bias = torch.cat([self.first.bias, self.embedding.bias])
        cells = self._projected(coarse, weight, shape := fine.shape[2:]) + bias[:, None, None]
        cells, embedded = cells.split([self._rows, config.dimensions], 1)

        values = _mixed(fine, self.first.weight[:, :width]) + enlarged_to(cells, STRIDE, shape)
        distances = enlarged_to(self._distances(embedded), STRIDE, shape)
        rows, values = values, values[:, :outputs]
        if config.hidden:
            values = values + _mixed(rows[:, outputs : outputs + config.hidden].relu(), self.second)
        if config.fallback:
            start, end = _HANDOVER
            share = ((distances.amin(1, keepdim=True) - start) / (end - start)).clamp(0, 1)
            values = values + share * (rows[:, -outputs:] - values)
        if not config.class_count:
            values = values.clamp(self.bounds[0], self.bounds[1])
            return values.sign() * values.abs().expm1(), distances
        winners = (_SHARPNESS * values).softmax(1)  # an argmax would jump at a rounding error
        distance = (winners * distances).sum(1, keepdim=True)
        usual = (winners * self.leads[:, None, None]).sum(1, keepdim=True)
        nearness = 2 * usual / (usual + lead(values) + 1e-6)  # 1 at the usual lead, 2 at none
        return values.softmax(1), distance.maximum(nearness)

    def _projected(self, maps: Sequence[Tensor], weight: Tensor, shape: Sequence[int]) -> Tensor:
        """The sum over the maps, on the grid of stride 4 of an image of `shape`."""
        grid = [(side + STRIDE - 1) // STRIDE for side in shape]
        parts = weight.split(list(self.config.widths[1:]), 1)
        first, *others = (
            enlarged_to(_mixed(cells, part), stride // STRIDE, grid)
            for cells, part, stride in zip(maps, parts, self.config.strides[1:], strict=True)
        )
        return sum(others, first)

    def _distances(self, embedded: Tensor) -> Tensor:
        """(batch, classes, rows, cols), smoothed, since one odd cell is no kind of ground."""
        whitened = self.whitening(embedded).unflatten(1, (-1, self.config.dimensions))
        return blurred(whitened.square().sum(2).clamp(1e-4, _FARTHEST**2).sqrt())


def _mixed(maps: Tensor, weight: Tensor) -> Tensor:
    """(batch, outputs, rows, cols) by an (outputs, planes) matrix."""
    return F.conv2d(maps, weight[..., None, None])

"""What surrounds each cell of a map. These layers have no weights, and trace at any image size."""

import torch
import torch.nn.functional as F
from torch import Tensor

from sarforge.core.precision import without_autocast

LEAST_LOGIT = -30.0
"""Of an attention weight. Any lower, and a CPU slows down on subnormal numbers."""


def _squared_gaps(side: int, device: torch.device) -> Tensor:
    places = torch.arange(side, device=device).float()
    return (places[:, None] - places) ** 2


def squared_distances(maps: Tensor) -> Tensor:
    """(cells, cells): between all cells of (batch, channels, rows, cols) maps, row by row."""
    down, across = (_squared_gaps(side, maps.device) for side in maps.shape[2:])
    return (down[:, None, :, None] + across[None, :, None, :]).flatten(2).flatten(0, 1)


def fading_attention_bias(maps: Tensor, heads: int) -> Tensor:
    """(heads, cells, cells): minus the squared distance in cells, times 1 to 1/8."""
    slopes = 2 ** torch.linspace(0, -3, heads, device=maps.device)
    down, across = (
        (-slopes[:, None, None] * _squared_gaps(side, maps.device)).clamp_min(LEAST_LOGIT)
        for side in maps.shape[2:]
    )
    return (down[:, :, None, :, None] + across[:, None, :, None, :]).flatten(3).flatten(1, 2)


def gaussian_mean(maps: Tensor, sigma: float) -> Tensor:
    """Over the last two axes, out to 4σ. Near an edge, it is the mean of the cells that exist."""

    def weights(side: int) -> Tensor:
        squared = _squared_gaps(side, maps.device) / sigma**2
        bell = torch.exp(-squared.clamp_max(16) / 2) * (squared < 16)
        return (bell / bell.sum(1, keepdim=True)).to(maps.dtype)

    return weights(maps.shape[-2]) @ maps @ weights(maps.shape[-1]).T


def brightness_context(image: Tensor, stride: int, sigmas: tuple[float, ...]) -> Tensor:
    """(batch, 3 × sigmas, rows / stride, cols / stride) of a one-channel log image.

    For each σ, in cells: the mean around a cell, the deviation, and the cell less that mean.
    """
    with without_autocast(image.device):  # a variance is a small difference
        own, square = (F.avg_pool2d(image.float() ** power, stride) for power in (1, 2))
        layers = []
        for sigma in sigmas:
            mean = gaussian_mean(own, sigma)
            variance = gaussian_mean(square, sigma) - mean**2
            layers += [mean, variance.clamp_min(1e-6).sqrt(), own - mean]
        return torch.cat(layers, 1)


def mean_of_like_cells(maps: Tensor, guide: Tensor, sigma: float, tolerance: float) -> Tensor:
    """A bilateral filter of `maps`: it averages over one kind of ground, and stops at its border.

    A cell's weight falls with its distance, by a Gaussian of `sigma` cells, and by a factor of e
    for each `tolerance` of mean squared difference between its `guide` features and the centre's.
    """
    with without_autocast(maps.device):
        keys = guide.float().flatten(2)
        norms = keys.square().sum(1, keepdim=True)
        gaps = norms + norms.transpose(1, 2) - 2 * keys.transpose(1, 2) @ keys
        logits = -gaps / (tolerance * guide.shape[1]) - squared_distances(guide) / (2 * sigma**2)
        weights = logits.clamp_min(LEAST_LOGIT).softmax(2)
        return (maps.float().flatten(2) @ weights.transpose(1, 2)).unflatten(2, maps.shape[2:])

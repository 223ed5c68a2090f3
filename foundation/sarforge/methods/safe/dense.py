"""The terms that teach SAFE's maps, and not only its embedding."""

import torch
import torch.nn.functional as F
from pydantic import Field, PositiveInt
from torch import Tensor, nn

from sarforge.core.distributed import all_mean
from sarforge.core.rng import SampleRng
from sarforge.core.settings import Settings
from sarforge.nets.layers.context import gaussian_mean
from sarforge.nets.layers.mlp import mlp

_SCALES_CELLS = (0.6, 2.0)
_BINS, _DARKEST, _BRIGHTEST = 10, 0.12, 0.55  # 13 dB under and over the level
_CELL_WIDTH = 64


class DenseConfig(Settings):
    """The `method.dense` section of a recipe."""

    lambda_statistics: float = Field(40.0, ge=0)
    """Weight of the squared error of the local statistics that the stride-4 map predicts."""
    lambda_cells: float = Field(2.5, ge=0)
    """Weight of an InfoNCE term that matches stride-8 cells with the teacher's nearby ones."""
    cells: PositiveInt = 8
    """Cells of each sample that are matched."""
    reach: int = Field(16, ge=0)
    """Pixels along each axis by which matched cells may lie apart."""
    temperature: float = Field(0.2, gt=0)


def _cell_means(maps: Tensor) -> Tensor:
    return F.avg_pool2d(maps, 4)


def local_statistics(image: Tensor) -> Tensor:
    """(batch, channels, 20, side / 4, side / 4) of square log images.

    At two scales: the mean, and the logarithms of the deviation, the roughness and the gradient
    along each axis, which on a log image is a ratio. Then a soft histogram of the cell's mean.
    """
    smooth = gaussian_mean(image, 1.0)
    padded = F.pad(smooth, (1, 1, 1, 1), mode="replicate")
    across = padded[..., 1:-1, 2:] - padded[..., 1:-1, :-2]
    down = padded[..., 2:, 1:-1] - padded[..., :-2, 1:-1]
    layers = (image, image**2, (image - smooth).abs(), across.abs(), down.abs())
    cells = torch.stack([_cell_means(layer) for layer in layers], 2)
    statistics = []
    for sigma in _SCALES_CELLS:
        mean, square, changes = gaussian_mean(cells, sigma).split([1, 1, 3], 2)
        deviation = (square - mean**2).clamp_min(0).sqrt()
        statistics += [mean, (deviation + 0.003).log(), (changes + 0.001).log()]
    centres = torch.linspace(_DARKEST, _BRIGHTEST, _BINS, device=image.device)[:, None, None]
    gaps = (cells[:, :, :1].clamp(_DARKEST, _BRIGHTEST) - centres) / 0.04
    return torch.cat([*statistics, torch.exp(-(gaps**2).clamp_max(40) / 2)], 2)


def statistics_targets(images: Tensor) -> Tensor:
    """`local_statistics` of all channels side by side, standardised over the global batch."""
    targets = local_statistics(images).flatten(1, 2)
    centred = targets - all_mean(targets.mean((0, 2, 3)))[:, None, None]
    deviation = all_mean(centred.square().mean((0, 2, 3))).sqrt()
    return centred / (deviation[:, None, None] + 0.02)


def nearby_places(side: int, config: DenseConfig, draws: SampleRng) -> tuple[Tensor, Tensor]:
    """Two sets of (batch, cells, 2) places in [0, 1), each within `reach` pixels of its pair."""
    first = draws.uniform(config.cells, 2)
    moved = first + draws.uniform(config.cells, 2, low=-1) * min(config.reach / side, 1)
    return first, 1 - (1 - moved.abs()).abs()


class CellHead(nn.Module):
    """Projects cells for the InfoNCE term. It is used in training alone."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.mlp = nn.Sequential(*mlp([width, 2 * _CELL_WIDTH, _CELL_WIDTH]))

    def forward(self, maps: Tensor, places: Tensor) -> Tensor:
        """(batch × cells, width) float32 unit vectors of square `maps` at `places`."""
        side = maps.shape[2]
        row, col = (places * side).long().clamp_max(side - 1).unbind(2)
        index = (row * side + col)[..., None].expand(-1, -1, maps.shape[1])
        cells = maps.flatten(2).transpose(1, 2).gather(1, index).flatten(0, 1)
        return F.normalize(self.mlp(cells).float())

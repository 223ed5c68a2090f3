"""A frozen model whose maps a method learns to predict."""

from collections.abc import Iterable
from typing import Self

import torch
from pydantic import PositiveInt
from torch import Tensor, nn

from sarforge.core.settings import Settings
from sarforge.inference.features import aligned_maps, as_batch, passes
from sarforge.nets.base import Network

STRIDE = 8
_MOST_CELLS = 2**14


class TeacherConfig(Settings):
    """The `method.teacher` section of a recipe."""

    model: str = "hf:facebook/dinov2-small"
    """Any model that `sarforge.load` takes. On a closed network, a folder that holds it."""
    online: bool = False
    """Run it in every step, as suits a GPU. Otherwise its maps are computed once, and stored."""
    patches: PositiveInt = 10_000
    """The most patches whose maps are stored. The run trains on these alone, and on its looks."""


class FrozenTeacher(nn.Module):
    """A network's maps at stride 8, reduced to their leading principal components.

    It stays in eval mode, and gets no gradient. Call `fit` before use.
    """

    mean: Tensor
    projection: Tensor

    def __init__(self, network: Network, channels: int, patch: int, components: int) -> None:
        super().__init__()
        self.network, self.channels = network.requires_grad_(False), channels
        self.eval()
        width = self._maps(torch.ones(1, channels, patch, patch)).shape[1]
        self.register_buffer("mean", torch.zeros(width, patch // STRIDE, patch // STRIDE))
        self.register_buffer("projection", torch.zeros(width, components))

    def train(self, mode: bool = True) -> Self:
        return super().train(False)

    @torch.no_grad()
    def _maps(self, amplitude: Tensor) -> Tensor:
        network = self.network
        maps = aligned_maps(network, as_batch(network, amplitude), [STRIDE] * len(network.strides))
        joined = torch.cat(maps, 1).float()
        return joined.unflatten(0, (-1, passes(network, amplitude.shape[1]))).mean(1)

    def fit(self, batches: Iterable[Tensor]) -> None:
        """Choose the components, from batches of levelled amplitude.

        Each cell has a mean of its own, since a ViT's features also tell where the cell lies. A
        component is divided by the root of its deviation, so that weak ones count, but less.
        """
        maps = torch.cat([self._maps(batch).cpu() for batch in batches])
        overall = maps.mean((0, 2, 3))[:, None, None]
        # The mean of a few patches is mostly their own content.
        mean = overall.lerp(maps.mean(0), len(maps) / (len(maps) + 16))
        cells = (maps - mean).permute(0, 2, 3, 1).flatten(0, 2)
        cells = cells[:: -(-len(cells) // _MOST_CELLS) | 1]
        deviation = cells.square().mean(0).sqrt()
        deviation += 1e-3 * deviation.mean() + 1e-12
        standard = cells / deviation
        with torch.autocast("cpu", enabled=False):
            variances, directions = torch.linalg.eigh(standard.T @ standard / len(cells))
        kept = min(self.projection.shape[1], len(variances))
        variances = variances.flip(0)[:kept].clamp_min(1e-6)
        gains = variances**-0.25 / variances.sqrt().mean().sqrt()
        self.mean.copy_(mean)
        self.projection[:, :kept] = directions.flip(1)[:, :kept] * gains / deviation[:, None]

    def forward(self, amplitude: Tensor) -> Tensor:
        """(batch, components, patch / 8, patch / 8), with a mean variance of 1."""
        centred = self._maps(amplitude) - self.mean
        return torch.einsum("bfrc,fk->bkrc", centred, self.projection).float()

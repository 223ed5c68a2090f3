"""A frozen model whose maps a method learns to predict."""

from collections.abc import Collection, Iterable
from typing import Self

import torch
from pydantic import Field, PositiveInt
from torch import Tensor, nn

from sarforge.core.settings import Settings
from sarforge.data.joined import TEACHER_STRIDE as STRIDE
from sarforge.inference.features import aligned_maps, as_batch, passes
from sarforge.nets.base import Network

_MOST_CELLS = 2**14


class TeacherConfig(Settings):
    """The `method.teacher` section of a recipe."""

    model: str = "hf:facebook/dinov2-small"
    """Any model that `sarforge.load` takes. On a closed network, a folder that holds it."""
    online: bool = False
    """Run it in every step, as suits a GPU. Otherwise its maps are computed once, and stored."""
    context: int = Field(96, ge=16, le=512, multiple_of=16)
    """Side of a stored patch, where its tile has room. Training patches are cut from within it."""
    patches: PositiveInt = 6000
    """The most patches whose maps are stored. The run trains on these alone, and on its looks."""


class FrozenTeacher(nn.Module):
    """A network's maps at stride 8, reduced to their leading principal components.

    It stays in eval mode, and gets no gradient. It takes squares of the given `sides`, after `fit`.
    """

    projection: Tensor

    def __init__(
        self, network: Network, channels: int, sides: Collection[int], components: int
    ) -> None:
        super().__init__()
        self.network, self.channels = network.requires_grad_(False), channels
        self.eval()
        self.sides = sorted(set(sides))
        width = self._maps(torch.ones(1, channels, self.sides[0], self.sides[0])).shape[1]
        for side in self.sides:
            self.register_buffer(f"mean_{side}", torch.zeros(width, side // STRIDE, side // STRIDE))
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
        by_side: dict[int, list[Tensor]] = {side: [] for side in self.sides}
        for batch in batches:
            by_side[batch.shape[-1]] += self._maps(batch).cpu()
        overall = torch.stack([m.mean((1, 2)) for own in by_side.values() for m in own]).mean(0)
        centred = []
        for side, own in by_side.items():
            mean = overall[:, None, None]
            if own:
                # One side's patches may be of other ground, and a few are mostly their own content.
                places = torch.stack(own).mean(0)
                mean = mean + (places - places.mean((1, 2), True)) * len(own) / (len(own) + 16)
            self.get_buffer(f"mean_{side}").copy_(mean)
            centred += [(maps - mean).flatten(1).T for maps in own]
        cells = torch.cat(centred)
        cells = cells[:: -(-len(cells) // _MOST_CELLS) | 1]
        deviation = cells.square().mean(0).sqrt()
        deviation += 1e-3 * deviation.mean() + 1e-12
        standard = cells / deviation
        with torch.autocast("cpu", enabled=False):
            variances, directions = torch.linalg.eigh(standard.T @ standard / len(cells))
        kept = min(self.projection.shape[1], len(variances))
        variances = variances.flip(0)[:kept].clamp_min(1e-6)
        gains = variances**-0.25 / variances.sqrt().mean().sqrt()
        self.projection[:, :kept] = directions.flip(1)[:, :kept] * gains / deviation[:, None]

    def forward(self, amplitude: Tensor) -> Tensor:
        """(batch, components, side / 8, side / 8), with a mean variance of 1."""
        centred = self._maps(amplitude) - self.get_buffer(f"mean_{amplitude.shape[-1]}")
        return torch.einsum("bfrc,fk->bkrc", centred, self.projection).float()

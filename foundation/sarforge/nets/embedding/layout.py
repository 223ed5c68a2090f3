"""Where things lie in an image, as the second part of a frozen embedding."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from sarforge.nets.embedding.whitening import Whitening

WIDTH = 384
"""A random projection keeps cosines, and makes the whitening cheap."""


def max_pooled(cells: Tensor, side: int) -> Tensor:
    """`F.max_pool2d`, which itself cannot be pickled."""
    return F.max_pool2d(cells, side)


class Layout(nn.Module):
    """A map's cells side by side, whitened by the gaps between two views. No loss shapes it.

    A learned embedding forgets an object's pose. This keeps it, so that two images of one object
    in about one pose are closer still.
    """

    projection: Tensor

    def __init__(
        self,
        features: int,
        epsilon: float,
        width: int = WIDTH,
        pool: Callable[[Tensor, int], Tensor] = F.avg_pool2d,
    ) -> None:
        super().__init__()
        self.pool = pool
        self.register_buffer("projection", torch.randn(features, width) / width**0.5)
        self.whitening = Whitening(width, epsilon, of_differences=True)

    def projected(self, cells: Tensor) -> Tensor:
        """(batch, width) from (batch, channels, rows, cols), pooled 2×2 to give `features`."""
        cells = cells.detach() if self.whitening.training else cells
        return self.pool(cells, 2).flatten(1) @ self.projection

    def forward(self, cells: Tensor) -> Tensor:
        return self.whitening(self.projected(cells))

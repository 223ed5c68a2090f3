"""What stands out around an embedding's window, for objects that do not fit in it."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from sarforge.nets.embedding.neck import centre_square
from sarforge.nets.layers.context import gaussian_mean
from sarforge.nets.layers.readout import mixtures

_CLUTTER = 0.3
"""How far smoothed speckle rises over its mean, in a log image of about unit spread."""
_FEATURES, _FAINT = 16, 5.0
"""Of each cell; and the length under which a vector is not scaled up to 1."""


def bright_parts(image: Tensor, side: int) -> Tensor:
    """(batch, 1, side / 2, side / 2): how far the central square of a log image rises over clutter.

    Clutter and the space beyond the image are both 0, so the image's own size leaves no trace.
    """
    image = image.mean(1, keepdim=True)
    square = centre_square(image - image.mean((2, 3), keepdim=True), side)
    for axis, size in zip((2, 3), image.shape[2:], strict=True):
        places = torch.arange(side, device=image.device) + (size + side) // 2 - side
        end = torch.full((), size, device=image.device)
        square = square * ((places >= 0) & (places < end)).view(-1, *[1] * (3 - axis))
    return 2 * (gaussian_mean(F.avg_pool2d(square, 2), 1.0) - _CLUTTER).clamp_min(0)


def surround(image: Tensor, window: int, stem: Callable[[Tensor], Tensor]) -> Tensor:
    """(batch, features): the layout of bright parts out to twice the window, in their orientation.

    `stem` gives a stride-4 map. The vector is near 0 for clutter, and near unit length otherwise.
    """
    bright = bright_parts(image, 2 * window)
    side = window // 2
    outside = 1 - F.pad(bright.new_ones(side, side), [side // 2] * 4)
    maps = stem(torch.cat([bright * outside, 0 * bright[:1]]))
    cells = mixtures(F.avg_pool2d(maps[:-1] - maps[-1:], 2), _FEATURES).flatten(1).float()
    return cells / (cells.square().sum(1, keepdim=True) + _FAINT**2).sqrt()

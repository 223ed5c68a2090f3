"""The eight quarter turns and mirror images of a picture."""

from collections.abc import Callable

import torch
from torch import Tensor


def mean_over_orientations(
    describe: Callable[[Tensor], list[Tensor]], image: Tensor, orientations: int = 8
) -> list[Tensor]:
    """Each (batch, features) that `describe` gives, averaged over 8 orientations, or of just 1."""
    if orientations == 1:
        return describe(image)
    flips = torch.cat([image, image.flip(2), image.flip(3), image.flip(2, 3)])
    pairs = zip(describe(flips), describe(flips.transpose(2, 3)), strict=True)
    return [((one + other) / 2).unflatten(0, (4, -1)).mean(0) for one, other in pairs]


def turned(maps: Tensor, choices: Tensor) -> Tensor:
    """Square (batch, channels, side, side) maps, each in an orientation of its own.

    The (batch, 3) booleans say whether to mirror the rows, to mirror the columns, and to transpose.
    """
    rows, cols, transposed = choices[:, :, None, None, None].unbind(1)
    maps = torch.where(rows, maps.flip(2), maps)
    maps = torch.where(cols, maps.flip(3), maps)
    return torch.where(transposed, maps.transpose(2, 3), maps)

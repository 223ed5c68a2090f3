"""Local means and deviations of a log image. They have no weights, and trace at any image size."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from sarforge.core.precision import without_autocast

STRIDES = (1, 4, 8, 16)
"""Of the maps of `local_statistics`."""
REACH = 48
"""Pixels beyond which the widest mean has next to no weight."""


def blurred(maps: Tensor) -> Tensor:
    """By the binomial filter of five taps, which is a Gaussian of σ = 1 cell."""
    maps = F.pad(maps, (2, 2, 2, 2), mode="replicate")
    if torch.compiler.is_compiling():  # one node in a graph, though on a CPU the sums are faster
        taps, planes = maps.new_tensor([1, 4, 6, 4, 1]) / 16, maps.shape[1]
        return F.conv2d(maps, taps.outer(taps).repeat(planes, 1, 1, 1), groups=planes)
    for axis in (2, 3):
        a, b, c, d, e = (maps.narrow(axis, at, maps.shape[axis] - 4) for at in range(5))
        maps = (a + e).add_(b + d, alpha=4).add_(c, alpha=6)
    return maps.div_(256)


def enlarged_to(maps: Tensor, factor: int, shape: Sequence[int]) -> Tensor:
    """`maps` interpolated by `factor`, and cut to `shape`, (rows, cols)."""
    if factor > 1:
        maps = F.interpolate(maps, scale_factor=factor, mode="bilinear")
    if not torch.compiler.is_compiling():
        return maps[..., : shape[0], : shape[1]]
    # A traced slice has the lesser of two sides, and proving such sides equal takes minutes.
    for axis, side in zip((2, 3), shape, strict=True):
        maps = maps.index_select(axis, torch.arange(side, device=maps.device))
    return maps


def _halved(maps: Tensor) -> Tensor:
    return F.avg_pool2d(F.pad(maps, (0, 1, 0, 1), mode="replicate"), 2)


def local_statistics(image: Tensor) -> list[Tensor]:
    """A map at each of `STRIDES`, of a (batch, channels, rows, cols) log image.

    They hold the image itself, and its Gaussian mean and deviation at σ of about 1, 2, 5, 9 and 19
    pixels. Each scale is computed from the one before at half its size, so all cost little more
    than the first.
    """
    with without_autocast(image.device):  # a variance is a small difference
        image = image.float()
        moments, scales = torch.cat([image, image**2], 1), list[Tensor]()
        for _ in range(5):
            moments = blurred(_halved(moments) if scales else moments)
            mean, square = moments.chunk(2, 1)
            scales.append(torch.cat([mean, (square - mean**2).clamp_min(1e-4).sqrt()], 1))
        second = enlarged_to(scales[1], 2, image.shape[2:])
        return [torch.cat([image, scales[0], second], 1), *scales[2:]]

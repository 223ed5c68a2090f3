"""Classical speckle filters, on (batch, channels, rows, cols) intensity.

They mirror the edges. With `has_margin`, the image instead brings `size // 2` more pixels on each
side than the result will have.
"""

import torch
import torch.nn.functional as F
from torch import Tensor


def with_margin(image: Tensor, size: int) -> Tensor:
    """Mirrored at the edges, for a filter of this size."""
    return F.pad(image, [size // 2] * 4, mode="reflect")


def _running_sum(image: Tensor, axis: int, size: int) -> Tensor:
    """Shifted sums are several times faster on a CPU than pooling with stride 1."""
    length = image.shape[axis] - size // 2 * 2
    first, *rest = (image.narrow(axis, start, length) for start in range(size))
    total = first + rest.pop(0) if rest else first
    for shifted in rest:
        total += shifted
    return total


def boxcar(intensity: Tensor, size: int, *, has_margin: bool = False) -> Tensor:
    """The mean over an odd `size` × `size` window."""
    padded = intensity if has_margin else with_margin(intensity, size)
    return _running_sum(_running_sum(padded, -1, size), -2, size) / size**2


def lee(intensity: Tensor, size: int, looks: float = 1.0, *, has_margin: bool = False) -> Tensor:
    """Lee's filter: the local mean, except where the scene itself varies."""
    padded, margin = intensity if has_margin else with_margin(intensity, size), size // 2
    mean = boxcar(padded, size, has_margin=True)
    variance = boxcar(padded**2, size, has_margin=True).addcmul_(mean, mean, value=-1)
    scene_variance = variance.addcmul(mean, mean, value=-1 / looks).clamp_min_(0)
    scene_variance /= 1 + 1 / looks
    gain = scene_variance / variance.clamp_min_(torch.finfo(variance.dtype).tiny)
    rows, cols = mean.shape[-2:]
    return torch.lerp(mean, padded[..., margin : margin + rows, margin : margin + cols], gain)

"""Classical speckle filters, on (batch, channels, rows, cols) intensity."""

import torch
import torch.nn.functional as F
from torch import Tensor


def boxcar(intensity: Tensor, size: int) -> Tensor:
    """The mean over an odd `size` × `size` window, with the edges mirrored."""
    rows, cols = intensity.shape[-2:]
    padded = F.pad(intensity, [size // 2] * 4, mode="reflect")
    # Shifted sums are several times faster on a CPU than pooling with stride 1.
    across = sum((padded[..., i : i + cols] for i in range(1, size)), padded[..., :cols])
    down = sum((across[..., i : i + rows, :] for i in range(1, size)), across[..., :rows, :])
    return down / size**2


def lee(intensity: Tensor, size: int, looks: float = 1.0) -> Tensor:
    """Lee's filter: the local mean, except where the scene itself varies."""
    mean = boxcar(intensity, size)
    variance = boxcar(intensity**2, size) - mean**2
    scene_variance = (variance - mean**2 / looks).clamp_min(0) / (1 + 1 / looks)
    gain = scene_variance / variance.clamp_min(torch.finfo(variance.dtype).tiny)
    return torch.lerp(mean, intensity, gain)

"""How far an image's echoes spread, as a part of a frozen embedding."""

import torch
from torch import Tensor

_TURNS = (2.0, 4.0)
"""Radians for a factor of e in size. With two rates, sizes must differ 23-fold to look alike."""


def extent(pixels: Tensor) -> Tensor:
    """(batch, 4) unit vectors, of (batch, 1, rows, cols) pixels. Like sizes give like vectors.

    The size is the amplitude's standard deviation of position, in pixels, as the geometric mean
    over both axes. Gain, quarter turns and mirroring leave it alone. Features that are averaged
    over an image, or read from a fixed window, cannot tell a large object from a small one.
    """
    amplitude, log_variances = pixels.abs().float()[:, 0] + 1e-6, []
    for profile in (amplitude.mean(2), amplitude.mean(1)):
        shares = profile / profile.sum(1, keepdim=True)
        places = torch.arange(shares.shape[1], device=shares.device).float()
        offsets = places - (shares * places).sum(1, keepdim=True)
        log_variances.append(((shares * offsets**2).sum(1) + 1 / 12).log())
    log_size = (log_variances[0] + log_variances[1]) / 4
    angles = torch.stack([rate * log_size for rate in _TURNS], 1)
    return torch.cat([angles.cos(), angles.sin()], 1) / len(_TURNS) ** 0.5

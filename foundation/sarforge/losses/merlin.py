"""MERLIN's loss (Dalsasso, Denis and Tupin, IEEE TGRS 2021)."""

import torch
from torch import Tensor

# Beyond this the exponential is continued by its tangent, so one missed target cannot overflow.
_MAX_LOG_RATIO = 20.0


def merlin_loss(log_reflectivity: Tensor, held_out: Tensor) -> Tensor:
    """½ log R + y² / R for each pixel: the negative log-likelihood of one SLC component y, given
    the reflectivity R estimated from the other. `held_out` is y, in linear amplitude units.
    """
    log_ratio = 2 * held_out.float().abs().clamp_min(1e-20).log() - log_reflectivity
    capped = log_ratio.clamp_max(_MAX_LOG_RATIO)
    return log_reflectivity / 2 + torch.exp(capped) * (1 + (log_ratio - capped))

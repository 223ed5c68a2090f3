"""Continuing an image by reflection. It can be traced with any image size."""

import torch
from torch import Tensor


def reflected(pixels: Tensor, axis: int, places: Tensor) -> Tensor:
    """The lines at `places` of an axis that goes on by reflection at both ends."""
    period = torch.full((), 2 * pixels.shape[axis], dtype=places.dtype, device=pixels.device)
    places = places % period
    return pixels.index_select(axis, torch.minimum(places, period - 1 - places))

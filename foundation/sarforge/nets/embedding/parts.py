"""An embedding that has several parts."""

import torch
from torch import Tensor


def joined_parts(*parts: tuple[float, Tensor]) -> Tensor:
    """Each (length, unit vectors) side by side. In a cosine, a part weighs its length squared."""
    return torch.cat([length * units for length, units in parts if length], 1)

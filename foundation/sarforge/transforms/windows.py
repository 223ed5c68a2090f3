"""A square window of each sample, at a place of its own."""

import torch
from torch import Tensor


def windows(image: Tensor, size: int, corners: Tensor) -> Tensor:
    """`image` is (batch, channels, rows, cols), and `corners` (batch, 2): top row, left column."""
    batch, channels, rows, cols = image.shape
    planes = torch.arange(batch * channels, device=image.device).view(batch, channels)
    starts = (planes * rows + corners[:, :1]) * cols + corners[:, 1:]
    # A view of the window at every offset lets whole rows be copied; indexing goes pixel by pixel.
    every = image.flatten().unfold(0, (size - 1) * cols + size, 1).unfold(1, size, cols)
    return every.index_select(0, starts.flatten()).view(batch, channels, size, size)

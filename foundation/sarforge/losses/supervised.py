"""Losses on pixel labels. Each is a mean over the labelled pixels of the global batch."""

import torch
import torch.nn.functional as F
from torch import Tensor

from sarforge.core.distributed import weighted_mean


def class_weights(class_pixels: tuple[int, ...], balance: float) -> Tensor:
    """(pixels of the commonest class / pixels of each class) ** `balance`."""
    pixels = torch.tensor(class_pixels, dtype=torch.float32).clamp_min(1)
    return (pixels.max() / pixels) ** balance


def segmentation_loss(logits: Tensor, mask: Tensor, weights: Tensor) -> Tensor:
    """Weighted cross-entropy. With two classes and weights (1, w) it is the weighted binary one.

    `logits` are (batch, classes, rows, cols); `mask` is (batch, rows, cols), −1 where unlabelled.
    """
    each = F.cross_entropy(logits.float(), mask, weights, ignore_index=-1, reduction="none")
    return weighted_mean(each, mask >= 0)


def height_loss(estimate: Tensor, height: Tensor) -> Tensor:
    """Mean squared error. Both are (batch, rows, cols), and `height` is NaN where unknown."""
    return weighted_mean((estimate.float() - height.nan_to_num()) ** 2, height.isfinite())

"""The branch of a Siamese method that follows the student."""

import math

import torch
from torch import Tensor, nn


def cosine_between(first: float, last: float, progress: float) -> float:
    """Half a cosine, from `first` at a progress of 0 to `last` at 1."""
    return last + (first - last) * (1 + math.cos(math.pi * progress)) / 2


@torch.no_grad()
def follow(average: nn.Module, student: nn.Module, rate: float) -> None:
    """Move each weight of `average` by this share of its way to the student's."""
    weights: list[Tensor] = list(average.parameters())
    torch._foreach_lerp_(weights, list(student.parameters()), rate)

"""Sums and gathers over all workers, with correct gradients. On one worker they do nothing.

The trainer averages gradients over workers. So the mean over workers of what a method returns must
be the loss of the global batch: either a plain local mean, or one global value that every worker
computes through these functions. All workers must make the same calls in the same order.
"""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


def world_size() -> int:
    return dist.get_world_size() if dist.is_initialized() else 1


def rank() -> int:
    return dist.get_rank() if dist.is_initialized() else 0


class _Sum(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, local: Tensor) -> Tensor:
        total = local.clone(memory_format=torch.contiguous_format)
        dist.all_reduce(total)
        return total

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return _Sum.apply(gradient)


class _Gather(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, local: Tensor) -> Tensor:
        parts = [local.new_empty(local.shape) for _ in range(world_size())]
        dist.all_gather(parts, local.contiguous())
        return torch.cat(parts)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return _Sum.apply(gradient).chunk(world_size())[rank()]


def all_sum(local: Tensor) -> Tensor:
    return _Sum.apply(local) if world_size() > 1 else local


def all_mean(local: Tensor) -> Tensor:
    return all_sum(local) / world_size()


def all_gather(local: Tensor) -> Tensor:
    """Every worker's rows, in the order of the global batch."""
    return _Gather.apply(local) if world_size() > 1 else local


def weighted_mean(values: Tensor, weights: Tensor) -> Tensor:
    """This worker's term of the global weighted mean, where workers hold unequal weights.

    `weights` has the shape of `values` and carries no gradient. Zero if no worker has any weight.
    """
    total = all_mean(weights.sum(dtype=torch.float32))
    return (values * weights).sum() / total.clamp_min(1e-12)

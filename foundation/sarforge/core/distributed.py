"""Sums and gathers over all workers, with correct gradients. On one worker they do nothing.

The trainer averages gradients over workers. So the mean over workers of what a method returns must
be the loss of the global batch: either a plain local mean, or one global value that every worker
computes through these functions. All workers must make the same calls in the same order.

Workers hold unequal shares of a batch that their number does not divide. The trainer and these
functions then weigh each worker by its share, so a method need not know.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

_shares: tuple[int, ...] = ()


def world_size() -> int:
    """The number of workers, which is 1 outside a process group."""
    return dist.get_world_size() if dist.is_initialized() else 1


def rank() -> int:
    """This worker's index, which is 0 outside a process group."""
    return dist.get_rank() if dist.is_initialized() else 0


@contextmanager
def batch_shares(samples: Sequence[int]) -> Iterator[None]:
    """Within this block, worker i holds `samples[i]` of the global batch."""
    global _shares
    before, _shares = _shares, tuple(samples)
    try:
        yield
    finally:
        _shares = before


def worker_weight() -> float:
    """This worker's share of the batch over the mean share."""
    return _shares[rank()] * len(_shares) / sum(_shares) if _shares else 1.0


def row_counts(own: int) -> list[int]:
    """How many rows each worker has of something that this worker has `own` rows of."""
    return [own * share // _shares[rank()] for share in _shares] or [own] * world_size()


def first_row(own: int) -> int:
    """Where this worker's `own` rows start in what `all_gather` returns."""
    return sum(row_counts(own)[: rank()])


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
        ctx.counts = counts = row_counts(len(local))
        if missing := max(counts) - len(local):  # gloo gathers only tensors of one shape
            local = torch.cat([local, local.new_zeros(missing, *local.shape[1:])])
        parts = [local.new_empty(local.shape) for _ in counts]
        dist.all_gather(parts, local.contiguous())
        return torch.cat([part[:count] for part, count in zip(parts, counts, strict=True)])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return _Sum.apply(gradient).split(ctx.counts)[rank()]


def all_sum(local: Tensor) -> Tensor:
    """Sum a tensor over all workers."""
    return _Sum.apply(local) if world_size() > 1 else local


def all_mean(local: Tensor) -> Tensor:
    """Return the mean over the global batch, given each worker's mean over its own samples."""
    return all_sum(local * (worker_weight() / world_size())) if world_size() > 1 else local


def all_gather(local: Tensor) -> Tensor:
    """Return every worker's rows, in the order of the global batch."""
    return _Gather.apply(local) if world_size() > 1 else local


def weighted_mean(values: Tensor, weights: Tensor) -> Tensor:
    """This worker's term of the global weighted mean, where workers hold unequal weights.

    `weights` has the shape of `values` and carries no gradient. Zero if no worker has any weight.
    """
    total = all_sum(weights.sum(dtype=torch.float32)) * (worker_weight() / world_size())
    return (values * weights).sum() / total.clamp_min(1e-12)


def all_gather_objects(value: Any) -> list[Any]:
    """Every worker's `value`, in order of rank. It is pickled, and a GPU is made to wait."""
    values = [value] * world_size()
    if world_size() > 1:
        dist.all_gather_object(values, value)
    return values

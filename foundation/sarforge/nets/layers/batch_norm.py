"""Batch normalisation over the global batch, on any device."""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.modules._functions import SyncBatchNorm
from torch.nn.modules.batchnorm import _BatchNorm

from sarforge.core.distributed import all_mean, row_counts, world_size


def _has_sync_kernels(input: Tensor) -> bool:
    return input.is_cuda


class GlobalBatchNorm(_BatchNorm):
    """For (batch, features, ...) inputs whose other sizes are equal on all workers.

    On CUDA it is torch's SyncBatchNorm, whose fused kernels no other device has.
    """

    def _check_input_dim(self, input: Tensor) -> None:
        """Any number of spatial axes will do."""

    def forward(self, input: Tensor) -> Tensor:
        if not self.training or world_size() == 1:
            return super().forward(input)
        momentum = self._count_batch()
        if _has_sync_kernels(input):
            state = self.weight, self.bias, self.running_mean, self.running_var
            group = dist.group.WORLD, world_size()
            return SyncBatchNorm.apply(input, *state, self.eps, momentum, *group)
        values, axes = input.float(), [0, *range(2, input.ndim)]
        local_variance, local_mean = torch.var_mean(values, axes, correction=0)
        # float64 keeps the difference of the two moments exact enough.
        moments = torch.stack([local_mean.double(), local_variance + local_mean.double() ** 2])
        first, second = all_mean(moments)
        mean, variance = first.float(), (second - first**2).float()
        if self.running_mean is not None and self.running_var is not None:
            count = sum(row_counts(input.numel() // input.shape[1]))
            self.running_mean.lerp_(mean.detach(), momentum)
            self.running_var.lerp_(variance.detach() * count / (count - 1), momentum)
        gain = torch.rsqrt(variance + self.eps) * (self.weight if self.affine else 1)
        offset = (self.bias if self.affine else 0) - mean * gain
        shape = (-1, *[1] * (input.ndim - 2))
        return torch.addcmul(offset.view(shape), values, gain.view(shape)).to(input.dtype)

    def _count_batch(self) -> float:
        """Returns this batch's weight in the running statistics."""
        if self.num_batches_tracked is None:
            return 0.0
        self.num_batches_tracked += 1
        return 1 / float(self.num_batches_tracked) if self.momentum is None else self.momentum


class GlobalBatchNormAct(GlobalBatchNorm):
    """For timm's `BatchNormAct2d`, which holds the dropout and the activation that follow it."""

    drop: nn.Module
    act: nn.Module

    def forward(self, input: Tensor) -> Tensor:
        return self.act(self.drop(super().forward(input)))


def _global_kind(kind: type) -> type[GlobalBatchNorm] | None:
    """Only exact types have one, since a subclass may compute anything."""
    if kind in (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm):
        return GlobalBatchNorm
    is_timms = kind.__module__ == "timm.layers.norm_act"  # by name, as timm is slow to import
    return GlobalBatchNormAct if is_timms and issubclass(kind, _BatchNorm) else None


def use_global_batch_norm(module: nn.Module) -> list[str]:
    """Make torch's and timm's batch norms in `module` global, in place, with all their state.

    Returns the names of those of other kinds, which stay local.
    """
    local = []
    for name, norm in module.named_modules():
        if kind := _global_kind(type(norm)):
            norm.__class__ = kind
        elif isinstance(norm, _BatchNorm) and not isinstance(norm, GlobalBatchNorm):
            local.append(name)
    return local


def use_local_batch_norm(module: nn.Module) -> None:
    """Make the global batch norms of maps in `module` ordinary ones, which wait for no worker."""
    norm: Any
    for norm in module.modules():
        if (kind := type(norm)) is GlobalBatchNormAct:
            from timm.layers import BatchNormAct2d

            norm.__class__ = BatchNormAct2d
        elif kind is GlobalBatchNorm:
            norm.__class__ = nn.BatchNorm2d

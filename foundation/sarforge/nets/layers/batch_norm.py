"""Batch normalisation over the global batch, on any device (torch's SyncBatchNorm needs a GPU)."""

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from sarforge.core.distributed import all_mean, row_counts, world_size


class GlobalBatchNorm(_BatchNorm):
    """For (batch, features, ...) inputs whose other sizes are equal on all workers."""

    def _check_input_dim(self, input: Tensor) -> None:
        """Any number of spatial axes will do."""

    def forward(self, input: Tensor) -> Tensor:
        if not self.training or world_size() == 1:
            return super().forward(input)
        values, axes = input.float(), [0, *range(2, input.ndim)]
        local_variance, local_mean = torch.var_mean(values, axes, correction=0)
        # float64 keeps the difference of the two moments exact enough.
        moments = torch.stack([local_mean.double(), local_variance + local_mean.double() ** 2])
        first, second = all_mean(moments)
        mean, variance = first.float(), (second - first**2).float()
        self._track(mean, variance, sum(row_counts(input.numel() // input.shape[1])))
        gain = torch.rsqrt(variance + self.eps) * (self.weight if self.affine else 1)
        offset = (self.bias if self.affine else 0) - mean * gain
        shape = (-1, *[1] * (input.ndim - 2))
        return torch.addcmul(offset.view(shape), values, gain.view(shape)).to(input.dtype)

    @torch.no_grad()
    def _track(self, mean: Tensor, variance: Tensor, count: int) -> None:
        assert self.running_mean is not None and self.running_var is not None
        assert self.num_batches_tracked is not None and self.momentum is not None
        self.running_mean.lerp_(mean, self.momentum)
        self.running_var.lerp_(variance * count / (count - 1), self.momentum)
        self.num_batches_tracked += 1


def use_global_batch_norm(module: nn.Module) -> None:
    """Replace torch's batch norms inside a library's network, keeping their names and state."""
    for name, child in module.named_children():
        if type(child) in (nn.BatchNorm1d, nn.BatchNorm2d):
            assert isinstance(child, _BatchNorm)
            replacement = GlobalBatchNorm(
                child.num_features, child.eps, child.momentum, child.affine
            )
            replacement.load_state_dict(child.state_dict())
            setattr(module, name, replacement)
        else:
            use_global_batch_norm(child)

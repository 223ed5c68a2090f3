"""The CUDA kernels of torch's SyncBatchNorm as formulas, so that its own code runs on the CPU."""

from contextlib import contextmanager
from unittest import mock

import torch

from sarforge.nets.layers import batch_norm


def _axes(x):
    return [0, *range(2, x.ndim)]


def _like(x, *vectors):
    return (v.view(-1, *[1] * (x.ndim - 2)) for v in vectors)


def stats(x, eps):
    variance, mean = torch.var_mean(x, _axes(x), correction=0)
    return mean, (variance + eps).rsqrt()


def gather_stats_with_counts(x, means, invstds, running_mean, running_var, momentum, eps, counts):
    count, shares = counts.sum(), counts / counts.sum()
    mean = shares @ means
    variance = shares @ (invstds**-2 - eps + (means - mean) ** 2)
    running_mean.lerp_(mean, momentum)
    running_var.lerp_(variance * count / (count - 1), momentum)
    return mean, (variance + eps).rsqrt()


def elemt(x, weight, bias, mean, invstd, eps):
    gain = invstd if weight is None else invstd * weight
    gain, offset = _like(x, gain, (0 if bias is None else bias) - mean * gain)
    return x * gain + offset


def backward_reduce(dy, x, mean, invstd, weight, *wanted):
    sum_dy, sum_dy_xmu = dy.sum(_axes(x)), (dy * (x - next(_like(x, mean)))).sum(_axes(x))
    return sum_dy, sum_dy_xmu, sum_dy_xmu * invstd, sum_dy


def backward_elemt(dy, x, mean, invstd, weight, sum_dy, sum_dy_xmu, counts):
    gain, count = invstd if weight is None else invstd * weight, counts.sum()
    gain, mean, level, slope = _like(x, gain, mean, sum_dy / count, sum_dy_xmu * invstd**2 / count)
    return (dy - level - (x - mean) * slope) * gain


@contextmanager
def sync_kernels():
    formulas = (stats, gather_stats_with_counts, elemt, backward_reduce, backward_elemt)
    kernels = {f"batch_norm_{f.__name__}": mock.Mock(side_effect=f) for f in formulas}
    with (
        mock.patch.multiple(torch, **kernels),
        mock.patch.object(batch_norm, "_has_sync_kernels", lambda input: True),
    ):
        yield
    assert all(kernel.called for kernel in kernels.values())

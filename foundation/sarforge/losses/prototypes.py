"""The losses of masked Siamese networks (Assran et al., 2022), as SAFE uses them.

Scores are cosines between projections and prototypes, with prototypes on the last axis.
"""

import math

import torch
from torch import Tensor

from sarforge.core.distributed import all_mean, all_sum


def sinkhorn(scores: Tensor, temperature: float, iterations: int) -> Tensor:
    """(batch, prototypes) targets, balanced so that the global batch uses all prototypes alike.

    With no iterations this is the softmax.
    """
    targets = torch.softmax(scores.float() / temperature, dim=-1)
    for _ in range(iterations):
        targets = targets / all_sum(targets.sum(0)).clamp_min(1e-30)
        targets = targets / targets.sum(1, keepdim=True)
    return targets


def cross_entropy(targets: Tensor, log_assignments: Tensor) -> Tensor:
    """Mean over views and samples; `log_assignments` is (views, batch, prototypes)."""
    return -(targets * log_assignments).sum(-1).mean()


def mean_entropy(assignments: Tensor) -> Tensor:
    """Entropy of the mean assignment over all views, samples and workers."""
    mean = all_mean(assignments.flatten(0, -2).mean(0))
    return -(mean * mean.clamp_min(1e-30).log()).sum()


def prototype_use(scores: Tensor) -> Tensor:
    """Prototypes that are some sample's best, as a share of the most that the batch could use."""
    chosen = torch.zeros_like(scores).scatter_(1, scores.argmax(1, keepdim=True), 1)
    counts = all_sum(chosen.sum(0))
    return (counts > 0).sum() / counts.sum().clamp_max(scores.shape[1])


def effective_rank(features: Tensor) -> Tensor:
    """How many directions (batch, width) features spread over: (Σλ)² / Σλ² of their covariance.

    It is 0 for identical features.
    """
    centred = features.float() - all_mean(features.float().mean(0))
    covariance = all_mean(centred.T @ centred / len(features))
    spread = covariance.diagonal().sum()
    is_varied = spread > 1e-10 * all_mean(features.float().square().sum(1).mean())
    return is_varied * spread**2 / covariance.square().sum().clamp_min(math.ulp(1.0) ** 2)

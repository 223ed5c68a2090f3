"""What the labelled ground looks like, for the layer that marks all other ground."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sarforge.nets.heads.pixels import lead
from sarforge.nets.heads.unfamiliar import USUAL_SHARE
from sarforge_eval.adapt.auto.choice import Problem

_COMPONENTS = 24
_SHRINKAGE = 0.05
_UNTESTED = 2.0
"""The limit without folds, in units of the usual distance of a Gaussian's points."""


@dataclass(frozen=True, eq=False)
class Familiar:
    """The weights of a `PixelHead`'s `embedding` and `whitening`."""

    embedding: tuple[Tensor, Tensor]
    whitening: tuple[Tensor, Tensor]


def fit_familiar(problem: Problem, folds: Tensor, fine_planes: int) -> Familiar:
    """One Gaussian for each class, scaled so that a Mahalanobis distance of 1 is its limit.

    The space is that of the wide statistics and the first principal components of the features.
    The limit is measured from each fold to the Gaussian of the others. The folds' median is taken,
    so that one odd scene does not make everything familiar.
    """
    inputs, samples, statistics = problem.inputs, problem.samples, problem.statistics
    columns = slice(fine_planes, statistics + _COMPONENTS)
    rows = problem.rows[:, columns]
    scale = (rows.std(0, correction=0) + 1e-3).rsqrt()  # half whitened
    variances, wide = (rows * scale).var(0, correction=0), statistics - fine_planes
    for group in (slice(wide), slice(wide, None)):  # each gets half of the variance
        scale[group] /= (2 * variances[group].sum() + 1e-6).sqrt()
    points, weights = rows * scale, samples.weights

    labels = samples.targets if problem.classes else torch.zeros_like(folds)
    matrices, offsets = [], []
    for label in range(problem.classes or 1):
        own, limits = ~samples.is_disturbed & (labels == label), []
        for held in (own & (folds == fold) for fold in folds[own].unique()):
            if (others := own & ~held).any():
                mean, matrix = _gaussian(points[others], weights[others])
                limits.append(_limit(((points[held] - mean) @ matrix).norm(dim=1), weights[held]))
        least = len(scale) ** 0.5
        limit = max(float(np.median(limits)), least) if limits else _UNTESTED * least
        mean, matrix = _gaussian(points[own], weights[own])
        matrices.append(matrix.T / limit)
        offsets.append(-mean @ matrix / limit)
    weight = (inputs.matrix[fine_planes:, columns] * scale).T
    embedding = weight, -weight @ inputs.mean[fine_planes:]
    return Familiar(embedding, (torch.cat(matrices), torch.cat(offsets)))


def usual_leads(problem: Problem, logits: Tensor) -> Tensor:
    """For each class, the lead that all but `USUAL_SHARE` of its rightly mapped pixels exceed.

    Ground between two classes is unlike both, but only along one direction of the many that a
    Mahalanobis distance sums over. `logits` are (samples, classes).
    """
    samples, leads = problem.samples, torch.zeros(problem.classes or 1)
    is_right = ~samples.is_disturbed & (logits.argmax(1) == samples.targets)
    for label in range(problem.classes):
        if (own := is_right & (samples.targets == label)).any():
            leads[label] = -_limit(-lead(logits[own])[:, 0], samples.weights[own])
    return leads


def _gaussian(points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The mean, and the matrix that whitens. Few points borrow the spread of all ground, 1."""
    weights, (count, dimensions) = weights / weights.sum(), points.shape
    centred = points - (mean := weights @ points)
    covariance = ((centred.T * weights) @ centred).double()
    added = (_SHRINKAGE * covariance.trace() + 1 / count) / dimensions
    variances, axes = torch.linalg.eigh(covariance)
    return mean, (axes * (variances + added).rsqrt()).float()


def _limit(distances: Tensor, weights: Tensor) -> float:
    values, shares = distances.numpy(), weights.numpy()
    return float(np.quantile(values, 1 - USUAL_SHARE, weights=shares, method="inverted_cdf"))

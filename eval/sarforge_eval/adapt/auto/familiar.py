"""What the labelled ground looks like, for the layer that marks all other ground."""

import warnings
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sarforge.nets.heads.unfamiliar import USUAL_SHARE
from sarforge_eval.adapt.auto.choice import Problem

_COMPONENTS = 24
_PROTOTYPES = 64
_LEAST_DISTANCE = 0.05
_UNTESTED_DISTANCE = 1.0


@dataclass(frozen=True, eq=False)
class Familiar:
    """See `PixelHead`."""

    weight: Tensor
    bias: Tensor
    prototypes: Tensor
    usual_distance: Tensor


def fit_familiar(problem: Problem, folds: Tensor, fine_planes: int) -> Familiar:
    """Each class's ground is summed up by the k-means centres of its pixels in each fold.

    The space is that of the wide statistics and of the first principal components of the features.
    The usual distance is measured from each fold to the centres of the others.
    """
    inputs, statistics, clean = problem.inputs, problem.statistics, ~problem.samples.is_disturbed
    columns = slice(fine_planes, statistics + _COMPONENTS)
    rows = problem.rows[:, columns]
    scale = 1 / (rows.std(0, correction=0) + 1e-3).sqrt()  # half whitened
    variances, wide = (rows * scale).var(0, correction=0), statistics - fine_planes
    for group in (slice(wide), slice(wide, None)):  # each gets half of the variance
        scale[group] /= (2 * variances[group].sum() + 1e-6).sqrt()
    weight = (inputs.matrix[fine_planes:, columns] * scale).T
    points, weights = rows * scale, problem.samples.weights

    classes, numbers = problem.classes or 1, folds[clean].unique()
    labels = problem.samples.targets if problem.classes else torch.zeros_like(folds)
    count = max(2, min(_PROTOTYPES, 8 * _PROTOTYPES // classes) // len(numbers))
    prototypes, usual = [], []
    for label in range(classes):
        parts = [clean & (labels == label) & (folds == fold) for fold in numbers]
        parts = [part for part in parts if part.any()]
        centres = [_centres(points[part], count) for part in parts]
        prototypes.append(
            torch.cat(centres)[torch.arange(count * len(numbers)) % (count * len(parts))]
        )
        if len(parts) < 2:
            usual.append(_UNTESTED_DISTANCE)
            continue
        gaps = [
            torch.cdist(points[part], torch.cat(centres[:index] + centres[index + 1 :])).amin(1)
            for index, part in enumerate(parts)
        ]
        shares = torch.cat([weights[part] for part in parts]).numpy()
        limit = np.quantile(
            torch.cat(gaps).numpy(), 1 - USUAL_SHARE, weights=shares, method="inverted_cdf"
        )
        usual.append(max(float(limit), _LEAST_DISTANCE))
    bias = -weight @ inputs.mean[fine_planes:]
    return Familiar(weight, bias, torch.stack(prototypes), torch.tensor(usual))


def _centres(points: Tensor, count: int) -> Tensor:
    from sklearn.cluster import KMeans
    from sklearn.exceptions import ConvergenceWarning

    if len(points) <= count:
        return points[torch.arange(count) % len(points)]
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # of equal points
        found = KMeans(count, n_init=1, max_iter=20, random_state=0).fit(points.numpy())
    return torch.from_numpy(found.cluster_centers_)

"""The candidate heads, and the choice among them by cross-validation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product

import numpy as np
import torch
from torch import Tensor

from sarforge.core.progress import progress
from sarforge_eval.adapt.auto.inputs import Inputs
from sarforge_eval.adapt.auto.regression import Layers, fit_layers
from sarforge_eval.adapt.auto.samples import Samples
from sarforge_eval.metrics.classes import class_scores

_STRONG, _WEAK, _HIDDEN = 3e-2, 1e-3, 16
_LEAST_PENALTY = 1e-4
_PRIORS = (0.5, 0.25, 0.75, 0.0, 1.0)
_LEAST_GAP = 0.003


@dataclass(frozen=True)
class Candidate:
    """One kind and strength of head."""

    penalty: float | None = None
    """On the weights of the features. None leaves the features out."""
    hidden: int = 0
    disturbed: bool = False
    """It also learns from the copies in other weather."""

    def __str__(self) -> str:
        words = ["statistics", "statistics and features"][self.penalty is not None]
        words += f" (penalty {self.penalty:g})" if self.penalty else ""
        words += f", {self.hidden} hidden units" if self.hidden else ", linear"
        return words + ", with gain and wind" * self.disturbed


SIMPLE = Candidate()
UNTESTED = Candidate(_STRONG, disturbed=True)
"""For labels that are too few to cross-validate."""
CANDIDATES = tuple(
    Candidate(penalty, hidden, disturbed)
    for (penalty, hidden), disturbed in product(
        [(None, 0), (_STRONG, 0), (_WEAK, 0), (_WEAK, _HIDDEN)], [False, True]
    )
)
"""From the simplest to the most flexible."""


@dataclass(frozen=True, eq=False)
class Trial:
    """A candidate's score on each fold, when it has learned from the others.

    A score is the mean IoU of the classes, or 1 − RMSE / spread of the log heights.
    """

    candidate: Candidate
    prior: float
    """How much of the weighting towards rare classes is undone after the fit, from 0 to 1."""
    scores: np.ndarray
    disturbed_scores: np.ndarray

    @property
    def overall(self) -> np.ndarray:
        return (self.scores + self.disturbed_scores) / 2


@dataclass(frozen=True, eq=False)
class Problem:
    """The samples, ready for any candidate to be fitted."""

    samples: Samples
    classes: int
    statistics: int
    """How many planes of the samples are statistics."""

    @cached_property
    def class_weights(self) -> Tensor:
        """1 / √pixels, so that no class is too rare to be worth a weight."""
        labels, weights = self.samples.targets, self.samples.weights
        return torch.bincount(labels, weights, self.classes).clamp_min(1).rsqrt()

    @cached_property
    def weights(self) -> Tensor:
        """Each class's weight is shared among the scenes by √pixels too, so that one wide sea does
        not stand for all water.
        """
        weights, labels = self.samples.weights, self.samples.targets
        labels = labels if self.classes else torch.zeros_like(labels).long()
        pairs = self.samples.scenes * max(1, self.classes) + labels
        weights = weights * torch.bincount(pairs, weights).rsqrt()[pairs]
        totals = torch.bincount(labels, self.samples.weights).sqrt()
        return weights * (totals / torch.bincount(labels, weights))[labels]

    @cached_property
    def inputs(self) -> Inputs:
        return Inputs.of(self.samples.values, self.weights, self.statistics)

    @cached_property
    def rows(self) -> Tensor:
        return self.inputs(self.samples.values)

    @cached_property
    def _height_scale(self) -> tuple[float, float]:
        spread, mean = torch.std_mean(self.samples.targets, correction=0)
        return float(mean), max(float(spread), 1e-3)

    def rows_for(self, candidate: Candidate) -> Tensor:
        return self.rows if candidate.penalty else self.rows[:, : self.statistics]

    def fit(self, candidate: Candidate, among: Tensor | None = None) -> Layers:
        """On all samples, or those `among` them."""
        samples, rows = self.samples, self.rows_for(candidate)
        clean = ~samples.is_disturbed if among is None else among & ~samples.is_disturbed
        kept = clean | samples.is_disturbed & candidate.disturbed
        kept = kept if among is None else kept & among
        penalties = torch.full(rows.shape[1:], _LEAST_PENALTY + 0.5 / max(1, int(clean.sum())))
        penalties[self.statistics :] += candidate.penalty or 0
        given = self.weights[kept], penalties, self.classes or 1, candidate.hidden
        if self.classes:
            return fit_layers(rows[kept], samples.targets[kept], *given)
        mean, spread = self._height_scale
        layers = fit_layers(rows[kept], (samples.targets[kept] - mean) / spread, *given)
        layers.weight[0] *= spread
        layers.bias[0] = layers.bias[0] * spread + mean
        return replace(layers, second=layers.second * spread)

    def shift(self, prior: float) -> Tensor:
        """What `prior` adds to each output."""
        return -prior * self.class_weights.log() if self.classes else torch.zeros(1)

    def score(self, outputs: Tensor, among: Tensor) -> float:
        targets, weights = self.samples.targets[among], self.samples.weights[among]
        if not self.classes:
            squared = weights @ (outputs[0, among] - targets).square() / weights.sum()
            return 1 - float(squared.sqrt()) / self._height_scale[1]
        cells = targets * self.classes + outputs[:, among].max(0).indices
        confusion = torch.bincount(cells, weights, self.classes**2).view(self.classes, -1)
        absent = (confusion.sum(1) == 0).nonzero()[:, 0].tolist()
        return class_scores(confusion.numpy(), absent)["iou_macro"]


def cross_validate(problem: Problem, folds: Tensor, candidates: Sequence[Candidate]) -> list[Trial]:
    """Each candidate's trial, with the prior that suits it best."""
    trials, is_disturbed = list[Trial](), problem.samples.is_disturbed
    parts = [folds == fold for fold in folds[~is_disturbed].unique()]
    clean = [part & ~is_disturbed for part in parts]
    disturbed = [part & is_disturbed if (part & is_disturbed).any() else part for part in parts]
    with progress("Choosing a head", len(candidates)) as update:
        for candidate in candidates:
            rows = problem.rows_for(candidate)
            outputs, options = torch.zeros(problem.classes or 1, len(rows)), []
            for held in parts:
                outputs[:, held] = problem.fit(candidate, ~held)(rows[held])
            for prior in _PRIORS if problem.classes else _PRIORS[:1]:
                score = partial(problem.score, outputs + problem.shift(prior)[:, None])
                scores = (np.array([*map(score, each)]) for each in (clean, disturbed))
                options.append(Trial(candidate, prior, *scores))
            trials.append(max(options, key=lambda trial: trial.scores.mean()))
            update(len(trials))
    return trials


def _beats(scores: np.ndarray, others: np.ndarray) -> bool:
    """By more than the standard error of the folds' differences."""
    gaps = scores - others
    return bool(gaps.mean() > max(gaps.std(ddof=1) / len(gaps) ** 0.5, _LEAST_GAP))


def best_trial(trials: Sequence[Trial]) -> Trial:
    """The simplest that the best, over all weather, does not beat. `trials` begin with `SIMPLE`.

    None is taken that the simple choice beats on the scenes as they are.
    """
    sound = [trial for trial in trials if not _beats(trials[0].scores, trial.scores)]
    best = max(sound, key=lambda trial: trial.overall.mean())
    return next(trial for trial in sound if not _beats(best.overall, trial.overall))

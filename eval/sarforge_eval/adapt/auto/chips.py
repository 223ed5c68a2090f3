"""A linear head for chips, chosen by cross-validation among logistic and ridge regressions."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F

from sarforge.models.frozen import FrozenModel
from sarforge.nets.heads.chips import LinearHead
from sarforge_eval.cache import Cache
from sarforge_eval.datasets.chips import ChipSet
from sarforge_eval.probes.chips.draws import Classifier
from sarforge_eval.probes.chips.features import chip_features
from sarforge_eval.probes.chips.few_shot import FewShotConfig, run_few_shot
from sarforge_eval.probes.chips.linear import linear_head
from sarforge_eval.results import Outcome, Row

_FOLDS = 5
_RIDGE_PENALTIES = (1.0, 0.1, 10.0)
_SHARPNESSES = 2.0 ** np.arange(0, 5.5, 0.5)


def ridge_head(
    features: np.ndarray, chips: ChipSet, labelled: np.ndarray, penalty: float
) -> LinearHead:
    """Least squares on one-hot classes. `penalty` is in units of a chip's mean squared length."""
    from sklearn.linear_model import Ridge

    rows = features[labelled].astype(np.float64)
    ridge = Ridge(alpha=penalty * (rows.var(0).sum() or 1))
    ridge.fit(rows, np.eye(len(chips.classes))[chips.labels[labelled]])
    return LinearHead.of(torch.from_numpy(ridge.coef_), torch.from_numpy(ridge.intercept_))


def chosen_head(
    features: np.ndarray, chips: ChipSet, labelled: np.ndarray
) -> tuple[LinearHead, dict[str, Any]]:
    """The most accurate candidate, and a record of the choice. `eval linear`'s head wins a tie.

    Each fold holds a run of each class's chips in the order of their names, since chips that
    overlap or share a scene usually have like names.
    """
    fits: dict[str, Callable[[np.ndarray], LinearHead]] = {
        "logistic regression": partial(linear_head, features, chips)
    }
    for penalty in _RIDGE_PENALTIES:
        fit = partial(ridge_head, features, chips, penalty=penalty)
        fits[f"ridge regression (penalty {penalty:g})"] = fit
    labelled, first = np.sort(labelled), next(iter(fits))
    labels, folds = chips.labels[labelled], np.zeros(len(labelled), int)
    counts = np.bincount(labels)
    if counts.min() < 2:
        return fits[first](labelled), {"head": first, "folds": "", "trials": []}
    for label, count in enumerate(counts):
        folds[labels == label] = np.arange(count) * _FOLDS // count

    truth, outputs = torch.from_numpy(labels), {}
    for name, fit_on in fits.items():
        outputs[name] = torch.zeros(len(labelled), len(counts))
        for held in (folds == fold for fold in np.unique(folds)):
            head, rows = fit_on(labelled[~held]), torch.from_numpy(features[labelled[held]])
            outputs[name][held] = F.linear(rows, head.weight, head.bias)
    scores = {name: float((o.argmax(1) == truth).float().mean()) for name, o in outputs.items()}
    best = max(scores, key=scores.__getitem__)
    head = fits[best](labelled)
    if best != first:  # a ridge gives no logits, so it gets the scale that is likeliest
        scale = min(_SHARPNESSES, key=lambda s: float(F.cross_entropy(s * outputs[best], truth)))
        head = LinearHead.of(scale * head.weight, scale * head.bias)
    trials = [{"head": name, "score": score} for name, score in scores.items()]
    return head, {"head": best, "folds": "chips", "trials": trials}


def score_chosen(model: FrozenModel, config: FewShotConfig, cache: Cache) -> Outcome:
    """The few-shot probe, with `chosen_head` for the model and for each control."""

    def classifiers(kind: str, chips: ChipSet) -> Iterator[tuple[Row, Classifier]]:
        features = chip_features(kind, model, chips, cache)
        queries = torch.from_numpy(features[chips.test]).float()
        yield {}, lambda known: chosen_head(features, chips, known)[0](queries).argmax(1).numpy()

    return run_few_shot(model, config, cache, classifiers)

"""Scoring predictors on the test regions."""

from collections.abc import Collection, Sequence

import numpy as np

from sarforge_eval.datasets.scenes import Region, SceneSet
from sarforge_eval.metrics.classes import class_scores, confusion_matrix
from sarforge_eval.metrics.height import height_error_sums, height_scores
from sarforge_eval.probes.dense.features import FeatureStore
from sarforge_eval.probes.dense.task import Predictor


def tally(
    predictors: Sequence[Predictor],
    scenes: SceneSet,
    store: FeatureStore,
    shown: Sequence[Region] = (),
) -> tuple[np.ndarray, list[list[np.ndarray]]]:
    """Each predictor's confusion matrix or error sums, and its map of each `shown` region.

    Only one region's features are held at a time.
    """
    totals, maps = [], {}
    for region in scenes.test:
        store.forget()
        predicted = [predict(region.image) for predict in predictors]
        if scenes.classes:
            totals.append(
                [confusion_matrix(region.labels, p, len(scenes.classes)) for p in predicted]
            )
        else:
            totals.append([height_error_sums(region.labels, p) for p in predicted])
        if region in shown:
            maps[region] = predicted
    return np.sum(totals, axis=0), [maps[region] for region in shown]


def scores_of(total: np.ndarray, left_out: Collection[int] = ()) -> dict[str, float]:
    """From a confusion matrix, or from sums of height errors."""
    return class_scores(total, left_out) if total.ndim == 2 else height_scores(total)

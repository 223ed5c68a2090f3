"""Scores of class predictions, for chips and for pixels alike. All lie between 0 and 1."""

from collections.abc import Collection

import numpy as np


def confusion_matrix(truth: np.ndarray, predicted: np.ndarray, classes: int) -> np.ndarray:
    """(true class, predicted class) counts. Truth outside the classes is unlabelled."""
    known = (truth >= 0) & (truth < classes)
    cells = truth[known].astype(np.int64) * classes + predicted[known]
    return np.bincount(cells, minlength=classes**2).reshape(classes, classes)


def _share(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return np.divide(part, whole, out=np.zeros(len(part)), where=whole > 0)


def per_class_scores(confusion: np.ndarray) -> dict[str, np.ndarray]:
    """0 where a score would be 0/0."""
    hits, true, predicted = confusion.diagonal(), confusion.sum(1), confusion.sum(0)
    return {
        "precision": _share(hits, predicted),
        "recall": _share(hits, true),
        "f1": _share(2 * hits, true + predicted),
        "iou": _share(hits, true + predicted - hits),
    }


def per_class_lists(confusion: np.ndarray) -> dict[str, list[float | None]]:
    """`per_class_scores` for a result. A class that is neither true nor predicted has None."""
    occurs = confusion.sum(0) + confusion.sum(1) > 0
    return {
        name: [
            round(float(v), 4) if known else None for v, known in zip(values, occurs, strict=True)
        ]
        for name, values in per_class_scores(confusion).items()
    }


def class_scores(confusion: np.ndarray, left_out: Collection[int] = ()) -> dict[str, float]:
    """Means are over the classes that are true or predicted anywhere, without `left_out`.

    The literature has three F1 scores. `f1_positive` is that of the second of two classes
    (MERLIN-multitask), `f1_macro` the mean of each class's (LANet), and `f1_of_means` the harmonic
    mean of macro precision and macro recall (the quadtree paper). Plain `f1` and `iou` are the
    positive class's where there are two classes, and the macro mean otherwise.
    """
    each = per_class_scores(confusion)
    counted = confusion.sum(0) + confusion.sum(1) > 0
    counted[list(left_out)] = False
    scores = {"accuracy": float(confusion.trace() / max(1, confusion.sum()))}
    for name, values in each.items():
        scores[f"{name}_macro"] = float(values[counted].sum() / max(1, counted.sum()))
    precision, recall = scores["precision_macro"], scores["recall_macro"]
    scores["f1_of_means"] = 2 * precision * recall / (precision + recall or 1)
    for name in ("f1", "iou"):
        scores[name] = scores[f"{name}_macro"]
        if len(confusion) == 2:
            scores[name] = scores[f"{name}_positive"] = float(each[name][1])
    return scores

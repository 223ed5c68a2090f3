"""The logistic regression of the linear probes."""

import numpy as np


def logistic_weights(
    features: np.ndarray,
    labels: np.ndarray,
    mean: np.ndarray,
    spread: np.ndarray | float,
    l2: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The (classes, features) weight and (classes,) bias for features as they are.

    It is fitted to (features − mean) / spread, with `l2` · ½‖w‖² beside the summed cross-entropy.
    """
    from sklearn.linear_model import LogisticRegression

    regression = LogisticRegression(C=1 / l2, max_iter=2000).fit((features - mean) / spread, labels)
    weight, bias = regression.coef_.astype(np.float64) / spread, regression.intercept_
    if len(weight) == 1:  # two classes share one logit
        weight, bias = np.concatenate([0 * weight, weight]), np.concatenate([0 * bias, bias])
    return weight, bias - weight @ mean

"""Height errors: equations 8 to 11 of Dalsasso et al., EUSAR 2024."""

import numpy as np


def height_error_sums(truth_m: np.ndarray, predicted_m: np.ndarray) -> np.ndarray:
    """Sums that add over images, for `height_scores`. NaN truth is unknown.

    The logarithms need heights above ground, so there a negative height counts as 0.
    """
    known = np.isfinite(truth_m)
    truth, predicted = truth_m[known].astype(np.float64), predicted_m[known].astype(np.float64)
    log_truth, log_predicted = (np.log10(np.maximum(h, 0) + 1) for h in (truth, predicted))
    error, log_error = np.abs(truth - predicted), np.abs(log_truth - log_predicted)
    terms = (error**2, log_error**2, error / (np.abs(truth) + 1), log_error / (log_truth + 1))
    return np.array([truth.size, *(term.sum() for term in terms)])


def height_scores(sums: np.ndarray) -> dict[str, float]:
    """From `height_error_sums`, which may be added up over images."""
    squared, log_squared, relative, log_relative = (sums[1:] / sums[0]).tolist()
    return {
        "rmse": squared**0.5,
        "log_rmse": log_squared**0.5,
        "rel": relative,
        "rel_log": log_relative,
    }

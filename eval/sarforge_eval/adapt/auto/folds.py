"""Folds for cross-validation: whole scenes where the labels allow it, and else squares."""

import numpy as np
import torch
from torch import Tensor

from sarforge_eval.adapt.auto.samples import Samples

FOLDS = 4
_SIDES = (256, 64, 16)
_LEAST_PIXELS = 40
_MOST_IN_ONE = 0.9


def assign_folds(samples: Samples, classes: int) -> tuple[Tensor, str]:
    """Each sample's fold, and in words what a fold is made of.

    The largest unit is taken that leaves a tenth of each class to learn from when any one is held
    out. Labels that are too few for any give a single fold and "".
    """
    single = torch.zeros(len(samples.targets), dtype=torch.long)
    if int((~samples.is_disturbed).sum()) < _LEAST_PIXELS:
        return single, ""
    region, row, col = samples.places.T.numpy()
    units = {"scenes": samples.scenes.numpy()}
    for side in _SIDES:
        units[f"squares of {side}²"] = (region << 32) + (row // side << 16) + col // side
    labels = (samples.targets if classes else single).numpy()
    for name, keys in units.items():
        groups = np.unique(keys, return_inverse=True)[1]
        pixels = np.zeros((groups.max() + 1, classes or 1))
        np.add.at(pixels, (groups, labels), (samples.weights * ~samples.is_disturbed).numpy())
        if (shares := pixels / pixels.sum(0)).max() <= _MOST_IN_ONE:
            return torch.from_numpy(_dealt(shares)[groups]), name
    return single, ""


def _dealt(shares: np.ndarray) -> np.ndarray:
    """A fold for each row of (groups, classes) shares, so that each class is spread evenly."""
    held, folds = np.zeros((FOLDS, shares.shape[1])), np.zeros(len(shares), np.int64)
    for group in np.argsort(-shares.max(1), kind="stable"):
        folds[group] = np.argmin(held @ shares[group] + 1e-12 * held.sum(1))
        held[folds[group]] += shares[group]
    return folds

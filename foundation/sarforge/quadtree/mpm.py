"""Marginal posterior modes on a quadtree that has a Markov chain through each level.

With s⁻ the parent of site s, s⁺ its children and r its predecessor in a scan:

    priors     P(x_s) = Σ P(x_s | x_s⁻) P(x_s⁻)
    upward     P(x_s | y_s^d) ∝ P(x_s | y_s) Π_{t in s⁺} Σ P(x_t | y_t^d) P(x_t | x_s) / P(x_t)
    local      P(x_s | x_s⁻, x_r, y_s^d) ∝ P(x_s | y_s^d) P(x_s | x_s⁻) P(x_s | x_r) / P(x_s)²
    downward   P(x_s | Y) = Σ P(x_s | x_s⁻, x_r, y_s^d) P(x_s⁻ | Y) P(x_r | Y)

A site that lacks a parent or a predecessor loses that factor and one power of P(x_s). A level's
posterior is the mean over its six scans.
"""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import pairwise

import numpy as np

from sarforge.quadtree.passes import scan_down, send_up
from sarforge.quadtree.scans import paths

_SITES_FOR_THREADS = 2**14
Transition = tuple[float, float]
"""(spread, extra): P(x | x') = spread + extra if x = x', and spread otherwise."""


def transition(keep: float, classes: int) -> Transition:
    """The probability of any other class, and the excess of the kept class over that."""
    spread = (1 - keep) / (classes - 1)
    return spread, keep - spread


def _check(evidence: Sequence[np.ndarray], prior: np.ndarray) -> None:
    """The compiled loops index one level by the shape of another."""
    rows, cols = evidence[0].shape[:2]
    for index, level in enumerate(evidence):
        wanted = (-(-rows // 2**index), -(-cols // 2**index), len(prior))
        if level.shape != wanted or not level.size:
            raise ValueError(f"Level {index} has shape {level.shape}, and not {wanted}.")


def marginals(
    evidence: Sequence[np.ndarray], prior: np.ndarray, theta: float, psi: float
) -> list[np.ndarray]:
    """P(x_s | Y) of every site, shaped like `evidence`.

    `evidence` holds each level's P(x_s | y_s), as (rows, cols, classes), from the leaves up. Each
    level has half the rows and columns of the last, rounded up. `prior` is P(x_s) at the top. A
    site has its parent's class with chance `theta` and its predecessor's with chance `psi`; both
    are at least 1 / classes, which means no influence, and under 1.
    """
    _check(evidence, prior)
    if (classes := len(prior)) == 1:
        return [np.ones(level.shape, np.float32) for level in evidence]
    across_levels, along_scans = transition(theta, classes), transition(psi, classes)

    priors = [np.asarray(prior, np.float64)]
    for _ in evidence[1:]:
        priors.insert(0, across_levels[0] + across_levels[1] * priors[0])

    upward = [np.ascontiguousarray(evidence[0], np.float32)]
    upward += [np.array(level, np.float32, order="C") for level in evidence[1:]]
    for (children, parents), their_prior in zip(pairwise(upward), priors, strict=False):
        send_up(children, their_prior, *across_levels, parents)

    posteriors: list[np.ndarray] = []
    while upward:
        above = posteriors[0] if posteriors else None
        posteriors.insert(0, _down(upward.pop(), priors.pop(), above, across_levels, along_scans))
    return posteriors


def _down(
    upward: np.ndarray,
    prior: np.ndarray,
    parents: np.ndarray | None,
    across_levels: Transition,
    along_scans: Transition,
) -> np.ndarray:
    rows, cols, classes = upward.shape
    factor = 1 / prior
    if parents is None:  # stand-ins that have no say
        parents = np.full((-(-rows // 2), -(-cols // 2), classes), 1 / classes, np.float32)
        factor, across_levels = np.ones(classes), (1.0, 0.0)
    given_parent = across_levels[0] + across_levels[1] * np.eye(classes)
    transitions = np.array([*across_levels, *along_scans], np.float32)
    both_factors = (factor / prior).astype(np.float32)
    # One sum for each direction, so that the result does not depend on the threads' timing.
    totals = [np.zeros_like(upward), np.zeros_like(upward)]

    def scan(path: np.ndarray, backwards: bool) -> None:
        row, col = path[-1 if backwards else 0]
        local = given_parent * upward[row, col] * factor
        first = parents[row // 2, col // 2] @ (local / local.sum(1, keepdims=True))
        first, total = first.astype(np.float32), totals[backwards]
        scan_down(path, backwards, upward, both_factors, parents, transitions, first, total)

    with ThreadPoolExecutor(2) as threads:
        each = threads.map if rows * cols >= _SITES_FOR_THREADS else map
        for path in paths(rows, cols):
            list(each(partial(scan, path), (False, True)))
    totals[0] += totals[1]
    totals[0] /= 6
    return totals[0]

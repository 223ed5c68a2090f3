import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sarforge.quadtree.mpm import marginals
from sarforge.quadtree.scans import hilbert, paths, zigzag


def random_evidence(rows, cols, classes, levels, seed=0):
    rng = np.random.default_rng(seed)
    shapes = [(-(-rows // 2**level), -(-cols // 2**level)) for level in range(levels)]
    return [rng.dirichlet(np.ones(classes), shape) for shape in shapes]


def transition(keep, classes):
    return np.where(np.eye(classes), keep, (1 - keep) / (classes - 1))


def enumerated(evidence, theta):
    """Marginals from the joint chance of every labelling of the tree, under uniform priors."""
    classes = evidence[0].shape[2]
    sites = [(d, r, c) for d, level in enumerate(evidence) for r, c in np.ndindex(level.shape[:2])]
    labellings = np.array(list(itertools.product(range(classes), repeat=len(sites))))
    label, joint = dict(zip(sites, labellings.T, strict=True)), np.ones(len(labellings))
    for depth, row, col in sites:
        joint *= evidence[depth][row, col, label[depth, row, col]]
        if (parent := (depth + 1, row // 2, col // 2)) in label:
            joint *= transition(theta, classes)[label[parent], label[depth, row, col]]
    result = [np.empty_like(level) for level in evidence]
    for depth, row, col in sites:
        result[depth][row, col] = np.bincount(label[depth, row, col], joint) / joint.sum()
    return result


def by_the_formulas(evidence, top_prior, theta, psi):
    """Site by site, with full matrices and the whole (parent, predecessor, class) table."""
    classes, top = len(top_prior), len(evidence) - 1
    by_parent, by_predecessor = transition(theta, classes), transition(psi, classes)
    prior = [top_prior @ np.linalg.matrix_power(by_parent, top - d) for d in range(top + 1)]
    upward = [level.copy() for level in evidence]
    for depth in range(top):
        for row, col in np.ndindex(upward[depth].shape[:2]):
            message = by_parent @ (upward[depth][row, col] / prior[depth])
            upward[depth + 1][row // 2, col // 2] *= message
        upward[depth + 1] /= upward[depth + 1].sum(2, keepdims=True)
    result = [np.zeros_like(level) for level in evidence]
    for depth in range(top, -1, -1):
        for path in paths(*evidence[depth].shape[:2]):
            for scan in (path, path[::-1]):
                before = None
                for row, col in scan:
                    local, weight = upward[depth][row, col][None, None], np.ones((1, 1))
                    if depth < top:
                        local = local * by_parent[:, None] / prior[depth]
                        weight = weight * result[depth + 1][row // 2, col // 2][:, None]
                    if before is not None:
                        local = local * by_predecessor[None] / prior[depth]
                        weight = weight * before[None]
                    before = np.einsum("ijx,ij->x", local / local.sum(2, keepdims=True), weight)
                    result[depth][row, col] += before / 6
    return result


@pytest.mark.parametrize(
    ("rows", "cols", "classes", "levels"), [(2, 2, 5, 2), (3, 3, 2, 3), (1, 5, 3, 3), (2, 4, 3, 2)]
)
@pytest.mark.parametrize("theta", [0.6, 0.99])
def test_without_the_spatial_term_it_is_exact_inference(rows, cols, classes, levels, theta):
    evidence = random_evidence(rows, cols, classes, levels)
    found = marginals(evidence, np.full(classes, 1 / classes), theta, psi=1 / classes)
    for level, exact in zip(found, enumerated(evidence, theta), strict=True):
        np.testing.assert_allclose(level, exact, atol=1e-5)


@pytest.mark.parametrize(
    ("rows", "cols", "classes", "levels", "theta", "psi"),
    [
        (16, 16, 5, 4, 0.8, 0.4),
        (13, 21, 5, 4, 0.4, 0.8),
        (1, 9, 2, 3, 0.9, 0.995),
        (5, 4, 30, 1, 0.5, 0.7),
        (1, 1, 3, 4, 0.8, 0.8),
    ],
)
def test_it_follows_the_formulas_with_the_spatial_term_on(rows, cols, classes, levels, theta, psi):
    evidence = random_evidence(rows, cols, classes, levels)
    prior = np.random.default_rng(1).dirichlet(np.full(classes, 3))
    untouched = [level.copy() for level in evidence]
    found = marginals(evidence, prior, theta, psi)
    for level, slow in zip(found, by_the_formulas(untouched, prior, theta, psi), strict=True):
        np.testing.assert_allclose(level, slow, atol=2e-5)


def test_it_recovers_two_fields_from_noisy_evidence_and_leaves_the_evidence_alone():
    truth = np.add.outer(np.arange(150), np.arange(130)) > 140  # large enough for two threads
    seen = truth ^ (np.random.default_rng(0).random(truth.shape) < 0.3)
    leaves = np.where(seen[..., None], [0.3, 0.7], [0.7, 0.3]).astype(np.float32)
    above = [np.full(e.shape, 0.5, np.float32) for e in random_evidence(150, 130, 2, 4)[1:]]
    found = marginals([leaves, *above], np.array([0.5, 0.5]), 0.95, 0.8)[0]
    assert (found.argmax(2) == truth).mean() > 0.95
    np.testing.assert_allclose(found.sum(2), 1, atol=1e-4)
    assert all((level == 0.5).all() for level in above)


def test_levels_of_the_wrong_shape_are_refused():
    leaves, _, top = random_evidence(8, 8, 2, 3)
    with pytest.raises(ValueError, match="Level 1"):
        marginals([leaves, top], np.array([0.5, 0.5]), 0.8, 0.8)


@given(st.integers(1, 40), st.integers(1, 40))
def test_every_path_visits_each_site_once(rows, cols):
    for path in paths(rows, cols):
        assert sorted(map(tuple, path.tolist())) == list(np.ndindex(rows, cols))
    assert np.abs(np.diff(zigzag(rows, cols), axis=0)).max(initial=0) <= 1


def test_the_hilbert_curve_moves_to_a_neighbour_and_finishes_each_square_before_the_next():
    path = hilbert(32, 32)
    assert (np.abs(np.diff(path, axis=0)).sum(1) == 1).all()
    for side in (2, 4, 8, 16):
        assert np.ptp(path.reshape(-1, side**2, 2) // side, axis=1).max() == 0


def test_a_zigzag_starts_from_every_corner():
    _, *zigzags = paths(3, 5)
    ends = {tuple(path[end]) for path in zigzags for end in (0, -1)}
    assert ends == {(0, 0), (0, 4), (2, 0), (2, 4)}

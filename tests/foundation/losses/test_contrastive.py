from math import e, log, sqrt

import pytest
import torch

from sarforge.losses.contrastive import (
    cluster_loss,
    koleo,
    neighbour_positives,
    nt_xent,
    size_entropy,
)

AXES = torch.eye(2)


def test_instance_contrast_of_views_that_agree():
    # Each row meets its positive at cosine 1 and two negatives at 0, whatever its length.
    assert nt_xent(AXES, 7 * AXES, 0.5).item() == pytest.approx(-log(e**2 / (e**2 + 2)))


def test_instance_contrast_counts_both_directions():
    first, second = AXES, torch.tensor([[1.0, 0], [-1, 0]])
    # Cosines, positive first: a1 (1; 0, −1), a2 (0; 0, 0), b1 (1; 0, −1), b2 (0; −1, −1).
    each = [log((e + 1 + 1 / e) / e), log(3), log((e + 1 + 1 / e) / e), log(1 + 2 / e)]
    assert nt_xent(first, second, 1.0).item() == pytest.approx(sum(each) / 4)


def test_a_neighbour_takes_its_share_of_the_positive():
    positives = torch.tensor([[0.75, 0.25], [0.25, 0.75]])
    expected = -0.75 * log(e / (e + 2)) - 0.25 * log(1 / (e + 2))
    assert nt_xent(AXES, AXES, 1.0, positives).item() == pytest.approx(expected)


def test_neighbours_are_the_nearest_other_samples():
    features = torch.tensor([[1.0, 0.1], [-1, 0.1], [1, -0.1], [-1, -0.1]])
    expected = [[0.6, 0, 0.4, 0], [0, 0.6, 0, 0.4], [0.4, 0, 0.6, 0], [0, 0.4, 0, 0.6]]
    torch.testing.assert_close(neighbour_positives(features, 1, 0.4), torch.tensor(expected))
    assert neighbour_positives(AXES, 3, 0.5).tolist() == [[0.5, 0.5], [0.5, 0.5]]
    assert neighbour_positives(AXES[:1], 3, 0.5).tolist() == [[1]]


def test_cluster_contrast_is_over_columns_less_the_entropy_of_sizes():
    first, second = AXES[[0, 0, 1]], AXES[[0, 1, 1]]
    # Columns (1,1,0), (0,0,1) and (1,0,0), (0,1,1): each positive is at 1/√2, one pair of
    # negatives is at 1/2, and the others at 0.
    positive = e ** (1 / sqrt(2))
    contrast = (log((positive + 1 + sqrt(e)) / positive) + log((positive + 2) / positive)) / 2
    entropy = log(3) - 2 / 3 * log(2)
    assert cluster_loss(first, second, 1.0).item() == pytest.approx(contrast - 2 * entropy)


def test_cluster_contrast_pairs_a_sample_with_its_positives():
    swapped = cluster_loss(AXES, AXES, 1.0, positives=AXES.flip(0))
    assert swapped.item() == pytest.approx(log(e + 2) - 2 * log(2))


def test_an_empty_cluster_costs_entropy_and_keeps_gradients_finite():
    collapsed = AXES[[0, 0, 0]].requires_grad_()
    assert size_entropy(collapsed).item() == 0
    cluster_loss(collapsed, collapsed, 1.0).backward()
    assert collapsed.grad.isfinite().all()


def test_koleo_is_minus_the_log_of_the_nearest_distance_on_the_unit_sphere():
    angles = torch.tensor([0.0, 0.2, 1.5])
    points = torch.stack([angles.cos(), angles.sin()], 1) * torch.tensor([[1.0], [5.0], [0.1]])
    chords = 2 * (torch.tensor([0.2, 0.2, 1.3]) / 2).sin()
    torch.testing.assert_close(koleo(points), -chords.log().mean())

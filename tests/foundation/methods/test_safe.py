import math
from dataclasses import replace

import pytest
import torch

from sarforge.core.rng import SampleRng
from sarforge.data.batch import Batch
from sarforge.errors import ConfigError
from sarforge.losses import prototypes
from sarforge.methods import build_method
from sarforge.methods.base import DataSummary
from sarforge.methods.safe.neighbours import NeighbourGraph, NeighboursConfig
from sarforge.signal.scaling import LogScaling
from sarforge.transforms.views import ViewsConfig, crop, make_views
from support.methods import global_batch, replica_of
from support.training import tiny_safe


def batch_of(pixels, is_complex=True):
    count, keys = len(pixels), torch.arange(len(pixels)) * 977
    valid = torch.ones(count, *pixels.shape[2:], dtype=torch.bool)
    return Batch(pixels.to(torch.complex64), torch.full((count,), is_complex), valid, keys, keys)


def speckle(count, side=100):
    torch.manual_seed(0)
    return batch_of(torch.randn(count, 1, side, side, dtype=torch.complex64))


def views_of(batch, **config):
    return make_views(batch, ViewsConfig(**config), LogScaling(), SampleRng(batch.keys))


def test_the_published_views_have_their_sizes_and_only_the_teachers_is_despeckled():
    views = views_of(speckle(4), shift_probability=0)
    assert views.teacher.shape == (4, 1, 64, 64)
    assert [view.shape[-1] for view in views.student.values()] == [64, 32, 32, 32, 32]
    assert all(view.std() > 3 * views.teacher.std() for view in views.student.values())


def test_the_teacher_takes_the_stored_layer_where_a_sample_has_one():
    batch = speckle(2)
    stored = torch.full((2, 1, 100, 100), 100.0)
    stored[1] = torch.nan
    teacher = views_of(replace(batch, despeckled=stored)).teacher
    assert teacher[0].sub(1).abs().max() < 1e-3
    assert torch.equal(teacher[1], views_of(batch).teacher[1])


def test_the_level_shift_has_its_published_chance_and_range():
    views = views_of(batch_of(torch.zeros(500, 1, 64, 64)), local_count=0, subaperture_count=0)
    shifts = views.student["global 1"][:, 0, 0, 0]
    assert (shifts > 0).float().mean() == pytest.approx(0.8, abs=0.05)
    assert [shifts[shifts > 0].min(), shifts.max()] == pytest.approx([0.2, 0.5], abs=0.01)
    assert views.teacher.eq(0).all()


@pytest.mark.parametrize("config", [{}, {"rotation_deg": 1e-6}], ids=["sliced", "resampled"])
def test_a_crop_is_a_plain_window_at_a_place_of_its_own(config):
    image = torch.arange(400.0).view(1, 1, 20, 20).expand(16, 1, 20, 20)
    crops = crop(image, 8, SampleRng(torch.arange(16)), ViewsConfig(**config))[:, 0]
    corners = [divmod(int(c[0, 0]), 20) for c in crops]
    assert torch.equal(crops, torch.stack([image[0, 0, r : r + 8, c : c + 8] for r, c in corners]))
    assert len(set(corners)) > 8


def test_a_flip_mirrors_the_named_axis_alone():
    image = torch.arange(64.0).view(1, 1, 8, 8)
    crops = crop(
        image.expand(16, 1, 8, 8), 8, SampleRng(torch.arange(16)), ViewsConfig(flip="cols")
    )
    assert torch.equal(crops.unique(dim=0), torch.cat([image, image.flip(-1)]))


def test_loss_terms_match_values_worked_out_by_hand():
    student = torch.tensor([[[0.5, 0.5]], [[0.9, 0.1]]])  # two views of one sample
    cross_entropy = prototypes.cross_entropy(torch.tensor([[1.0, 0.0]]), student.log())
    assert cross_entropy == pytest.approx(-(math.log(0.5) + math.log(0.9)) / 2)
    assert prototypes.mean_entropy(student) == pytest.approx(
        -0.7 * math.log(0.7) - 0.3 * math.log(0.3)
    )


def test_sinkhorn_spreads_targets_that_all_favour_one_prototype():
    scores = torch.rand(32, 4, generator=torch.Generator().manual_seed(0)) / 5 + torch.eye(4)[0]
    assert prototypes.sinkhorn(scores, 0.1, 0).sum(0)[0] > 31
    balanced = prototypes.sinkhorn(scores, 0.1, 20)
    torch.testing.assert_close(balanced.sum(0), torch.full((4,), 8.0))
    torch.testing.assert_close(balanced.sum(1), torch.ones(32))


def test_diagnostics_tell_spread_features_from_collapsed_ones():
    spread = torch.cat([torch.eye(6), -torch.eye(6)])
    assert prototypes.effective_rank(spread) == pytest.approx(6)
    assert prototypes.effective_rank(torch.ones(12, 6)) == 0
    assert prototypes.prototype_use(torch.eye(6)) == 1
    assert prototypes.prototype_use(torch.eye(6)[[0] * 12]) == pytest.approx(1 / 6)


def test_walks_follow_a_chain_of_look_alikes_and_never_leave_it():
    degrees = torch.tensor([0, 10, 20, 30, 40, 180, 190, 200, 210, 220, 110.0])
    keys = torch.stack([degrees.deg2rad().cos(), degrees.deg2rad().sin()], 1)[None]
    ids, embeddings = torch.arange(100, 111), torch.eye(11)
    graph = NeighbourGraph(NeighboursConfig(links=2, hops=40, walks=64, memory=64), 2, 11)
    for _ in range(3):
        graph.add(ids, keys, embeddings)
    reached = graph.positives(ids, embeddings, SampleRng(ids)) > 0
    assert torch.equal(
        reached, torch.block_diag(torch.ones(5, 5), torch.ones(5, 5), torch.ones(1, 1)) > 0
    )
    assert graph.added == 11


def test_the_graph_forgets_its_oldest_samples_first():
    graph = NeighbourGraph(NeighboursConfig(memory=64), 2, 2)
    for ids in torch.arange(80).split(16):
        graph.add(ids, torch.randn(1, 16, 2), torch.randn(16, 2))
    assert sorted(graph.ids[:-1].tolist()) == list(range(16, 80))


def test_the_teacher_averages_backbone_and_head_and_takes_no_gradient():
    safe = build_method(tiny_safe("method.momentum=[0.75, 1]").method, DataSummary(24, 1))
    safe(speckle(8, 24)).total().backward()
    assert all(p.grad is None for p in safe.teacher.parameters())
    assert all(p.grad is not None for p in [*safe.student.parameters(), safe.prototypes])
    with torch.no_grad():
        for parameter in safe.student.parameters():
            parameter += 1
    safe.after_step(0)
    for teacher, student in zip(safe.teacher.parameters(), safe.student.parameters(), strict=True):
        torch.testing.assert_close(teacher, student - 0.75)


def test_the_teacher_can_see_another_channel_than_the_student():
    pixels = torch.tensor([0.0, 100.0]).view(1, 2, 1, 1).expand(3, 2, 64, 64)
    views = views_of(batch_of(pixels), teacher_channel="other", shift_probability=0)
    assert views.teacher.shape == (3, 1, 64, 64) and views.teacher.sub(1).abs().max() < 1e-3
    assert all(view.shape[1] == 1 and view.eq(0).all() for view in views.student.values())


def test_another_channel_needs_a_one_channel_network():
    recipe = tiny_safe("method.views.teacher_channel=other", "method.network.channels=2")
    with pytest.raises(ConfigError, match=r"method\.network\.channels=1"):
        build_method(recipe.method, DataSummary(24, 2))


def test_a_layout_learns_its_whitening_and_changes_no_gradient():
    plain, laid_out = (replica_of("safe from looks", f"method.network.layout={w}") for w in (0, 1))
    laid_out.method.load_state_dict(plain.method.state_dict(), strict=False)
    batch = global_batch(channels=2)
    torch.testing.assert_close(laid_out.backward(batch), plain.backward(batch))
    torch.testing.assert_close(
        *([p.grad for p in r.method.parameters()] for r in (laid_out, plain))
    )
    assert laid_out.method.frozen().layout.whitening.covariance.diagonal().min() > 0


def test_saturation_clips_each_view_within_its_range():
    bright = batch_of(torch.full((200, 1, 64, 64), 1000.0))
    views = views_of(bright, saturation_db=(20, 30), shift_probability=0)
    for view in (views.teacher, views.student["global 1"]):
        over_level_db = 20 * torch.log10((1000**view - 1) / 10)
        assert [over_level_db.min(), over_level_db.max()] == pytest.approx([20, 30], abs=0.3)

from dataclasses import replace

import numpy as np
import pytest
import torch

from sarforge.core.rng import SampleRng
from sarforge.errors import ConfigError
from sarforge.methods.safe.dense import DenseConfig, local_statistics, nearby_places
from sarforge.signal.scaling import LogScaling
from sarforge.simulate import SimulateOptions, simulate
from sarforge.transforms.views import ViewsConfig, registered_views
from sarforge_platform.recipe import load_recipe
from support.methods import global_batch, replica_of


def test_a_gain_moves_the_local_mean_and_leaves_the_texture():
    torch.manual_seed(0)
    image = 0.3 + 0.05 * torch.randn(1, 1, 32, 32)
    change = (local_statistics(image + 0.1) - local_statistics(image))[0, 0]
    assert change[[0, 5]].sub(0.1).abs().max() < 1e-5
    assert change[[1, 2, 3, 4, 6, 7, 8, 9]].abs().max() < 1e-2


def test_each_gradient_answers_to_its_own_axis():
    ramp = torch.linspace(0, 1, 32).expand(1, 1, 32, 32)
    across, down = local_statistics(ramp)[0, 0, 3:5, 4, 4].exp() - 0.001
    assert (across, down) == pytest.approx((2 / 31, 0), abs=1e-4)


def test_matched_cells_lie_within_reach_and_inside_the_view():
    first, second = nearby_places(64, DenseConfig(reach=16), SampleRng(torch.arange(200)))
    assert 15 < 64 * (first - second).abs().max() <= 16.001
    assert second.min() >= 0 and second.max() <= 1


def test_registered_views_are_cut_and_flipped_alike():
    batch = replace(global_batch(channels=2), despeckled=None)
    batch.pixels[:, 1] = batch.pixels[:, 0]
    config = ViewsConfig(global_size=16, flip="both", teacher_filter="none", shift_probability=0)
    views, pair = registered_views(batch, config, LogScaling(), SampleRng(batch.keys))
    assert torch.equal(views.teacher, views.student["global 1"])
    assert torch.equal(pair[:, :1], pair[:, 1:])


def test_every_weight_of_the_student_learns():
    replica = replica_of("safe general")
    replica.backward(global_batch(channels=2))
    assert [n for n, p in replica.method.student.named_parameters() if p.grad is None] == []


@pytest.mark.parametrize(
    ("recipe", "override"),
    [
        ("safe-cpu", "method.dense={cells: 4}"),
        ("safe-general-cpu", "method.dense=null"),
        ("safe-general-cpu", "method.views.local_count=1"),
    ],
)
def test_dense_terms_without_their_network_or_views_are_refused(recipe, override):
    with pytest.raises(ConfigError, match="dense"):
        load_recipe(recipe, [override])


def test_the_gpu_recipe_has_the_cpu_recipes_objective_and_data():
    small, large = (load_recipe(name) for name in ("safe-general-cpu", "safe-general"))
    sizes = {"network", "prototypes", "prototype_width"}
    assert small.method.model_dump(exclude=sizes) == large.method.model_dump(exclude=sizes)
    assert small.data == large.data


def test_a_places_dates_share_their_ground_and_not_their_speckle(tmp_path):
    simulate(tmp_path, SimulateOptions(scenes=0, targets=0, cities=0, places=2))
    one, other = (np.load(path) for path in sorted((tmp_path / "places").iterdir()))

    def ground(image):
        return np.log(np.abs(image) ** 2).reshape(64, 4, 64, 4).mean((1, 3)).ravel()

    assert np.corrcoef(ground(one[0]), ground(one[1]))[0, 1] > 0.4
    assert abs(np.corrcoef(ground(one[0]), ground(other[0]))[0, 1]) < 0.2
    assert abs(np.mean(np.exp(1j * np.angle(one[0] * one[1].conj())))) < 0.02

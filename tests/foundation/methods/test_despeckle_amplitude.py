import math
from dataclasses import replace

import pytest
import torch

from sarforge.core.rng import SampleRng
from sarforge.errors import ConfigError, DataError
from sarforge.methods import build_method
from sarforge.methods.despeckle_amplitude import multilook_speckle
from sarforge_platform.recipe import load_recipe
from support.methods import DATA, global_batch, replica_of


@pytest.mark.parametrize(("looks", "grain"), [(1, 0.0), (4, 0.0), (4, 1.0)])
def test_speckle_has_the_looks_and_the_grain_that_were_asked_for(looks, grain):
    """A Gaussian response of σ correlates neighbouring intensities by exp(−1 / 2σ²)."""
    grains = torch.tensor([grain, 0]).expand(16, 2)
    speckle = multilook_speckle(
        torch.full((16,), looks), grains, 64, 6, SampleRng(torch.arange(16))
    )
    assert speckle.mean() == pytest.approx(1, abs=0.02)
    assert 1 / speckle.var() == pytest.approx(looks, rel=0.08)
    down, across = (((speckle - 1) * (speckle - 1).roll(1, a)).mean() * looks for a in (2, 3))
    assert down == pytest.approx(math.exp(-1 / (2 * grain**2)) if grain else 0, abs=0.05)
    assert across == pytest.approx(0, abs=0.05)


def test_the_input_is_its_target_under_speckle_of_mean_1():
    batch = replace(global_batch(), valid=torch.ones(8, 32, 32, dtype=torch.bool))
    batch = replace(batch, despeckled=batch.despeckled * torch.logspace(-1, 1, 32))
    amplitude, truth = replica_of("despeckle-amplitude").method.pair(batch)
    assert (amplitude**2 / truth).nanmean() == pytest.approx(1, abs=0.08)


def test_the_added_texture_has_the_strength_that_was_asked_for():
    """Two fields, each with a deviation drawn evenly up to 3 dB, have a mean variance of 6 dB²."""
    batch = replace(global_batch(), valid=torch.ones(8, 32, 32, dtype=torch.bool))
    batch = replace(batch, despeckled=torch.ones_like(batch.despeckled))
    method = replica_of("despeckle-amplitude", "method={texture_db: 3, gain_jitter_db: 0}").method
    truths = [method.pair(replace(batch, keys=batch.keys + 8 * n))[1] for n in range(30)]
    decibels = 10 * torch.cat(truths)[..., 8:-8, 8:-8].log10()
    assert decibels.square().mean() == pytest.approx(6, rel=0.15)


def test_samples_without_the_layer_add_nothing():
    method, batch = replica_of("despeckle-amplitude").method, global_batch()
    assert batch.despeckled[:3].isnan().all()
    torch.testing.assert_close(method(batch).total(), method(batch[3:]).total())


def test_unsuitable_data_and_networks_are_refused_with_the_way_out():
    with pytest.raises(DataError, match="sarforge despeckle --model"):
        build_method(load_recipe("despeckle-amplitude-cpu").method, replace(DATA, layers=()))
    with pytest.raises(ConfigError, match="input=amplitude"):
        replica_of("despeckle-amplitude", "method.network.input=components")

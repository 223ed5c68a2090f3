import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

from sarforge.nets.embedding.extent import extent
from sarforge.nets.layers.context import brightness_context, gaussian_mean, mean_of_like_cells


def noise(*shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("sigma", [0.6, 2.0])
def test_a_gaussian_mean_weighs_only_the_cells_that_exist(sigma):
    maps = noise(13, 30)
    total, weight = (gaussian_filter(x, sigma, mode="constant") for x in (maps, 0 * maps + 1))
    np.testing.assert_allclose(gaussian_mean(maps, sigma), total / weight, atol=1e-3)


def test_the_context_of_even_ground_is_its_mean_and_its_deviation():
    mean, deviation, contrast = brightness_context(5 + 2 * noise(1, 1, 256, 256), 8, (6.0,))[0]
    assert mean[16, 16] == pytest.approx(5, abs=0.05)
    assert deviation[16, 16] == pytest.approx(2, abs=0.05)
    assert contrast.std() == pytest.approx(2 / 8, rel=0.1)


def test_like_cells_are_averaged_and_a_border_stays_sharp():
    ground = torch.zeros(1, 1, 12, 20)
    ground[..., 9:] = 4
    noisy = ground + 0.5 * noise(1, 1, 12, 20)
    assert (mean_of_like_cells(noisy, ground, 2.0, 0.3) - ground).abs().max() < 0.35
    assert (noisy - ground).abs().max() > 1


def test_where_all_cells_are_alike_their_mean_is_a_gaussian_one():
    maps = noise(2, 3, 9, 14)
    found = mean_of_like_cells(maps, torch.ones(2, 5, 9, 14), 2.0, 0.3)
    torch.testing.assert_close(found, gaussian_mean(maps, 2.0), atol=1e-3, rtol=0)


def test_the_extent_is_that_of_the_object_whatever_its_place_heading_and_gain():
    """A bar of even brightness has a standard deviation of its length over √12."""
    chips = torch.zeros(2, 1, 64, 80)
    chips[0, 0, 10:20, 5:45], chips[1, 0, 20:60, 60:70] = 1, 300
    angles = torch.tensor([2.0, 4.0]) * np.log(np.sqrt(10 * 40 / 12))
    expected = torch.cat([angles.cos(), angles.sin()]) / np.sqrt(2)
    torch.testing.assert_close(extent(chips), expected.expand(2, 4), atol=2e-3, rtol=0)

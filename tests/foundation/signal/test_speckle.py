import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from sarforge.signal.filters import boxcar, lee
from sarforge.signal.level import LevelSum, pooled_level
from sarforge.signal.scaling import LogScaling
from sarforge.signal.subaperture import subaperture, subaperture_substitute


def speckle(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.complex64, generator=torch.Generator().manual_seed(seed))


@given(st.integers(0, 99), st.sampled_from([8, 15, 32]), st.integers(-20, 20), st.floats(0.01, 100))
def test_a_subaperture_keeps_the_mean_intensity(seed, size, centre, gain):
    pixels = gain * speckle(2, 2, 48, 48, seed=seed)
    view = subaperture(pixels, size, torch.tensor([[centre, 0], [1, centre]]))
    assert view.shape == (2, 2, size, size)
    torch.testing.assert_close(
        view.square().mean((2, 3)), pixels.abs().square().mean((2, 3)), rtol=1e-4, atol=0
    )


def test_a_subaperture_keeps_a_point_in_place_and_disjoint_ones_have_independent_speckle():
    point = torch.zeros(1, 1, 64, 64, dtype=torch.complex64)
    point[..., 20, 44] = 1
    assert subaperture(point, 32, torch.tensor([[5, -3]]))[0, 0].argmax() == 10 * 32 + 22
    pixels = speckle(1, 1, 128, 128).expand(2, -1, -1, -1)
    looks = subaperture(pixels, 48, torch.tensor([[-24, 0], [24, 0]]))
    assert torch.corrcoef(looks.flatten(1))[0, 1].abs() < 0.06


def test_the_substitute_for_a_subaperture_is_single_look_speckle_of_the_same_mean():
    uniform = torch.rand(1, 1, 100, 100, generator=torch.Generator().manual_seed(0))
    intensity = subaperture_substitute(torch.full((1, 1, 200, 200), 3.0), 100, uniform).square()
    assert [intensity.mean(), intensity.std()] == pytest.approx([9, 9], rel=0.05)


def test_a_boxcar_is_scipys_uniform_filter():
    intensity = speckle(1, 1, 12, 17).abs().square()
    expected = ndimage.uniform_filter(intensity[0, 0].numpy(), 5, mode="mirror")
    np.testing.assert_allclose(boxcar(intensity, 5)[0, 0], expected, rtol=1e-5)


def test_lee_smooths_speckle_and_keeps_a_bright_point():
    intensity = speckle(1, 1, 64, 64).abs().square()
    intensity[..., 50, 50] = 1000
    filtered = lee(intensity, 7)[0, 0]
    assert filtered[:40].std() < 0.25 and filtered[50, 50] > 400
    assert lee(torch.zeros(1, 1, 8, 8), 3).eq(0).all()


def test_the_level_is_the_geometric_mean_without_zeros_however_it_is_split():
    assert LevelSum.of(np.array([1, 0, 100j])).level == pytest.approx(10)
    assert pooled_level([np.array([1.0]), np.array([0.0, 100.0])]) == pytest.approx(10)


def test_log_scaling_runs_from_zero_at_no_signal_to_one_at_the_ceiling():
    assert LogScaling()(torch.tensor([0, 100j])).tolist() == pytest.approx([0, 1], abs=1e-3)

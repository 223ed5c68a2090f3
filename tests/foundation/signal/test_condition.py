import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sarforge
from sarforge.io import ReadOptions, open_scenes
from sarforge.io.image import Window
from sarforge.signal.condition import condition
from sarforge.signal.deramp import doppler_rate
from sarforge.signal.leak import leak
from sarforge.signal.spectrum import unit_modulus
from support.scenes import slow_leak, speckle

frequencies = st.floats(-0.5, 0.5)


def explained_share(pixels):
    """How much of the imaginary part a linear filter of the real part predicts, along azimuth."""
    x, y = pixels[0].real, pixels[0].imag[8:-8].ravel()
    neighbours = np.stack([np.roll(x, lag, 0)[8:-8].ravel() for lag in range(-8, 9)], axis=1)
    return 1 - np.linalg.lstsq(neighbours, y)[1][0] / (y @ y)


@pytest.mark.parametrize("centroid", [(0, 0), (0.2, 0), (0, -0.3), (0.1, 0.25)])
def test_leak_follows_its_definition(centroid):
    pixels = speckle(128, 256, centroid=centroid)
    assert leak(pixels) == pytest.approx(slow_leak(pixels[0]), abs=0.004)


def test_leak_sees_a_ramp_that_cancels_over_the_image_and_ignores_nodata():
    pixels = speckle(288, 128, rate=1 / 144)
    assert abs(np.corrcoef(pixels[0, :-1].real.ravel(), pixels[0, 1:].imag.ravel())[0, 1]) < 0.03
    assert leak(pixels) > 0.15
    assert leak(np.pad(pixels, ((0, 0), (0, 0), (0, 384)))) == pytest.approx(leak(pixels))
    assert leak(np.zeros((1, 32, 32), np.complex64)) == 0


@given(frequencies, frequencies, st.sampled_from([0, 0.0067, -0.0067, 0.02]), st.integers(0, 99))
def test_any_centroid_and_ramp_is_removed_without_touching_the_amplitude(az, rg, rate, seed):
    pixels = speckle(128, seed=seed, centroid=(az, rg), rate=rate)
    conditioned = condition(pixels)
    assert slow_leak(conditioned[0]) < 0.045
    np.testing.assert_allclose(abs(conditioned), abs(pixels), rtol=1e-5)


@pytest.mark.parametrize(("side", "tolerance"), [(32, 0.002), (128, 0.0001)])
def test_the_doppler_rate_is_estimated(side, tolerance):
    ramped = speckle(side, rate=0.0067, centroid=(0.3, 0))
    assert doppler_rate(unit_modulus(ramped)) == pytest.approx(0.0067, abs=tolerance)
    assert doppler_rate(unit_modulus(speckle(side, centroid=(0.3, 0)))) == 0


def test_an_annotated_ramp_is_used_where_no_estimate_could_find_it():
    phase = np.random.default_rng(0).uniform(0, 1e5, (128, 128))
    plain = speckle(128)
    conditioned = condition(plain * np.exp(1j * phase), phase)
    np.testing.assert_allclose(conditioned, condition(plain), atol=1e-3)


def test_a_lopsided_spectrum_is_made_even():
    pixels = speckle(128, tilt=0.9, centroid=(0.3, 0.1))
    lag = np.vdot(pixels[0, :-1], pixels[0, 1:])
    only_centred = pixels * np.exp(-1j * np.angle(lag) * np.arange(128)[:, None])
    only_centred *= np.exp(-2j * np.pi * 0.1 * np.arange(128))
    assert explained_share(only_centred) > 0.08
    assert explained_share(condition(pixels)) < 0.01


def test_symmetrising_keeps_intensity_position_nodata_and_the_phase_between_channels():
    pixels = speckle(128, tilt=0.9)
    pixels[0, 70, 41] = 30
    pixels[:, :, :10] = 0
    pixels = np.concatenate([pixels, 0.5j * pixels])
    conditioned = condition(pixels)
    assert not np.allclose(abs(conditioned), abs(pixels), atol=0.01)
    np.testing.assert_allclose(*((abs(p) ** 2).mean((1, 2)) for p in (conditioned, pixels)), 1e-4)
    assert np.unravel_index(abs(conditioned[0]).argmax(), (128, 128)) == (70, 41)
    assert abs(conditioned[0, 69, 41]) == pytest.approx(abs(conditioned[0, 71, 41]), abs=3)
    assert not conditioned[:, :, :10].any()
    np.testing.assert_allclose(conditioned[1], 0.5j * conditioned[0], atol=1e-4)


@given(st.integers(1, 70), st.integers(1, 70), st.sampled_from([0, 1e-12, 1, 1e12]), st.booleans())
def test_any_size_and_gain_gives_finite_pixels_of_the_same_power(rows, cols, gain, is_constant):
    pixels = speckle(70, tilt=0.9)[:, :rows, :cols]
    pixels = (np.ones_like(pixels) if is_constant else pixels) * np.float32(gain)
    before = pixels.copy()
    conditioned = condition(pixels)
    assert conditioned.dtype == np.complex64 and conditioned.shape == pixels.shape
    power = [np.mean(abs(p.astype(complex)) ** 2) for p in (conditioned, pixels)]
    assert power[0] == pytest.approx(power[1], rel=1e-4, abs=0)
    np.testing.assert_array_equal(pixels, before)


@pytest.mark.parametrize(
    ("scene", "as_stored"),
    [("terrasarx", 0.34), ("sentinel1_iw", 0.26), ("radarsat2", 0.51), ("envisat", 0.37)],
)
def test_real_scenes_leak_at_most_six_hundredths_once_conditioned(real_data, scene, as_stored):
    pixels = sarforge.read(real_data / "scenes" / scene).linear()
    assert leak(pixels) == pytest.approx(as_stored, abs=0.02)
    assert max(map(slow_leak, condition(pixels))) <= 0.06


def test_the_annotated_ramp_of_real_sentinel1_data_is_the_ramp_in_its_pixels(real_data):
    options = ReadOptions(crop_origin=(9799, 10999))
    (scene,) = open_scenes(real_data / "scenes" / "sentinel1_iw", options)
    window = Window(0, 0, *scene.shape[1:])
    pixels, phase = scene.read().linear(), scene.tops_phase(window)
    assert doppler_rate(unit_modulus(pixels)) == pytest.approx(0.0067, abs=0.0001)
    deramped = (pixels * np.exp(-1j * phase)).astype(np.complex64)
    assert doppler_rate(unit_modulus(deramped[:, :256])) == pytest.approx(0, abs=0.0001)
    assert slow_leak(condition(pixels, phase)[0]) <= 0.06

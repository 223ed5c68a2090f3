"""Resampling to a spacing, and the removal of Sentinel-1's thermal and border noise."""

import numpy as np
import pytest
import rasterio
from hypothesis import given
from hypothesis import strategies as st

import sarforge
from sarforge.errors import ReadError
from sarforge.io import ReadOptions, open_scenes
from sarforge.io.image import Window
from support.products import power, speckle, write_raster, write_safe

POWER = power(shape=(2, 60, 48))
NOISE = 400 + 10 * np.arange(48)


def at_10_m(path, values):
    grid = rasterio.Affine(10, 0, 5e5, 0, -10, 4e6)
    return write_raster(
        path, values, names=("Sigma0_VV", "Sigma0_VH"), crs="EPSG:32611", transform=grid
    )


def test_multilooking_averages_power_over_the_valid_pixels(tmp_path):
    values = POWER.copy()
    values[:, :4], values[:, -5:] = np.nan, 0
    image = sarforge.read(at_10_m(tmp_path / "a.tif", values), spacing=30)
    assert image.spacing == (30, 30) and image.georeference.transform == (30, 0, 5e5, 0, -30, 4e6)
    assert image.valid[:, 0].tolist() == [False] + [True] * 17 + [False] * 2
    blocks = values[:, 3:54].reshape(2, 17, 3, 16, 3)
    np.testing.assert_allclose(image.data[:, 1:18], np.nanmean(blocks, axis=(2, 4)), rtol=1e-5)


@given(spacing=st.floats(3, 70), row=st.floats(0, 0.9), col=st.floats(0, 0.9))
def test_any_spacing_keeps_a_ramp_in_place_whole_or_by_window(tmp_path_factory, spacing, row, col):
    ramp = np.broadcast_to(1000 + 10 * (np.arange(48, dtype="f4") + 0.5), POWER.shape)
    path = at_10_m(tmp_path_factory.mktemp("a") / "a.tif", ramp)
    (scene,) = open_scenes(path, ReadOptions(spacing=spacing))
    whole, (_, rows, cols) = scene.read().data, scene.shape
    metres = (np.arange(cols) + 0.5) * scene.spacing[1]
    np.testing.assert_allclose(whole[0, 1, 2:-2], 1000 + metres[2:-2], atol=1.3)
    window = Window(top := int(row * rows), left := int(col * cols), rows - top, cols - left)
    np.testing.assert_allclose(scene.read(window).data, whole[:, top:, left:], rtol=1e-6)


def test_an_slc_is_multilooked_on_the_ground_and_loses_its_noise_afterwards(tmp_path):
    pixels = speckle(2, 60, 48)
    safe = write_safe(tmp_path / "a.SAFE", pixels, bursts=1)  # 10 m by 5 m on the ground
    image = sarforge.read(safe, spacing=20, denoise=True)
    assert (image.kind, image.data.shape, image.noise) == ("intensity", (2, 30, 12), None)
    expected = (np.abs(pixels) ** 2 - NOISE).reshape(2, 30, 2, 12, 4).mean(axis=(2, 4))
    np.testing.assert_allclose(image.data[:, 1:, 1:-1], expected[:, 1:, 1:-1], rtol=1e-4)


def test_spacing_and_noise_removal_need_what_the_product_may_lack(tmp_path):
    with pytest.raises(ReadError, match=r"a\.tif: does not state its pixel spacing"):
        sarforge.read(write_raster(tmp_path / "a.tif", POWER), spacing=30)
    with pytest.raises(ReadError, match="over 16 times"):
        sarforge.read(at_10_m(tmp_path / "a.tif", POWER), spacing=0.001)
    with pytest.raises(ReadError, match="no table of thermal noise"):
        sarforge.read(tmp_path / "a.tif", denoise=True)


def test_a_grd_loses_its_thermal_noise_and_no_pixel_becomes_nodata(tmp_path):
    amplitude = np.full((2, 60, 48), 100, "u2")
    amplitude[:, 0] = 5
    image = sarforge.read(write_safe(tmp_path / "a.SAFE", amplitude), calibrate=True, denoise=True)
    rows, cols = np.mgrid[:60, :48]
    expected = np.where(rows, 100**2 - NOISE, NOISE / 100) / (100 + rows + 2 * cols) ** 2
    np.testing.assert_allclose(image.intensity()[1], expected, rtol=1e-4)


def test_an_slc_keeps_its_noise_for_the_despeckler(tmp_path):
    pixels = speckle(2, 60, 48)
    safe = write_safe(tmp_path / "a.SAFE", pixels, bursts=1)
    image = sarforge.read(safe, denoise=True)
    np.testing.assert_array_equal(image.data, pixels)
    np.testing.assert_allclose(image.noise[1, 7], NOISE)
    assert sarforge.read(safe).noise is None


@pytest.mark.parametrize(("version", "is_masked"), [("002.84", True), ("002.91", False)])
def test_an_early_grds_faint_rim_is_masked_and_a_dark_lake_is_not(tmp_path, version, is_masked):
    inside = np.zeros((700, 200), bool)
    inside[9:-4, 20:-11] = True
    rim = np.random.default_rng(0).integers(1, 25, inside.shape)
    amplitude = np.stack([np.where(inside, 200, rim), np.full(inside.shape, 20)]).astype("u2")
    amplitude[0, 300, 5], amplitude[0, 100:150, 40:90] = 90, 10
    safe = write_safe(tmp_path / "a.SAFE", amplitude, version=version)
    (scene,) = open_scenes(safe, ReadOptions(polarisations=["VH"]))
    for window in (Window(0, 0, 700, 200), Window(500, 10, 200, 30)):
        valid = scene.read(window).validity()
        np.testing.assert_array_equal(valid, (inside | (not is_masked))[window.slices])

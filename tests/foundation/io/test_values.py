"""What a file's numbers are taken for, and which numbers cannot be what they are taken for."""

import logging

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sarforge
from sarforge.errors import DataError, ReadError
from sarforge.io.image import SarImage, as_image
from support.products import power, speckle, write_raster

DECIBELS = 10 * np.log10(power())


@pytest.mark.parametrize(
    ("values", "pixels", "cause"),
    [
        (DECIBELS, "amplitude", "negative.*--pixels db"),
        (DECIBELS, "intensity", "negative.*--pixels db"),
        (DECIBELS + 13, "intensity", "negative.*--pixels db"),
        ((100 * DECIBELS).astype("i2"), None, "dB × 100.*-a_scale 0.01"),
        ((100 * DECIBELS).astype("i2"), "db", "dB × 100"),
        (100 * DECIBELS, "amplitude", "dB × 100"),
        ((10 * DECIBELS).astype("i2"), "db", r"dB × 10\."),
        ((10 * DECIBELS + 60).astype("i2"), None, r"dB × 10\."),
        (power(), "db", "linear and not dB.*--pixels intensity"),
        ((1000 * power() ** 0.5).astype("u2"), "db", "no backscatter does in dB"),
        (power(shape=(2, 32, 32)), "complex", "not I/Q"),
    ],
)
def test_numbers_that_contradict_their_kind_are_refused_with_the_fix(
    tmp_path, values, pixels, cause
):
    with pytest.raises(ReadError, match=rf"a\.tif: .*{cause}"):
        sarforge.read(write_raster(tmp_path / "a.tif", values), pixels=pixels)


@pytest.mark.parametrize(
    ("values", "pixels"),
    [
        (DECIBELS + 60, "db"),
        (np.where(power(seed=1) < 0.03, -200, DECIBELS).astype("f4"), "db"),
        (power() - 0.04, "intensity"),
        (power(1, 1e6) - 3e5, "intensity"),
    ],
    ids=["uncalibrated dB", "a floor for log(0)", "noise subtracted", "the same, uncalibrated"],
)
def test_unusual_but_possible_numbers_are_accepted(tmp_path, values, pixels):
    assert sarforge.read(write_raster(tmp_path / "a.tif", values), pixels=pixels).kind == pixels


def test_a_band_name_is_checked_against_the_values(tmp_path):
    path = write_raster(tmp_path / "a.tif", DECIBELS, names=["Sigma0_VV"])
    assert sarforge.read(path).kind == "db"
    assert "doubtful" in sarforge.read(write_raster(path, power(), names=["VV_db"])).notes[0]
    with pytest.raises(ReadError, match=r"named as amplitude, but.*negative"):
        sarforge.read(write_raster(path, DECIBELS, names=["Amplitude_VV"]))


@given(looks=st.floats(1, 6), mean=st.floats(0.002, 0.9), seed=st.integers(0, 99))
def test_speckle_tells_a_raster_of_power_from_one_of_amplitude(tmp_path_factory, looks, mean, seed):
    path, values = tmp_path_factory.mktemp("a") / "a.tif", power(looks, mean, seed=seed)
    assert sarforge.read(write_raster(path, values)).kind == "intensity"
    assert sarforge.read(write_raster(path, values**0.5)).kind == "amplitude"


@pytest.mark.parametrize(
    ("name", "values", "kind"),
    [
        ("smooth.tif", np.full((1, 32, 32), 0.1, "f4"), "intensity"),
        ("smooth.npy", np.full((1, 32, 32), 0.1, "f4"), "amplitude"),
        ("multilook.npy", power(), "intensity"),
        ("digital_numbers.tif", power(mean=1e4) ** 0.5, "amplitude"),
        ("x_amp.tif", np.full((1, 32, 32), 0.1, "f4"), "amplitude"),
        ("Gamma0_VV.tif", power(mean=5), "intensity"),
        ("Gamma0_VV.tif", DECIBELS, "db"),
        ("x_db.tif", DECIBELS + 13, "db"),
    ],
)
def test_a_guess_is_kept_on_the_image_and_logged(tmp_path, caplog, name, values, kind):
    (np.save if name.endswith("npy") else write_raster)(tmp_path / name, values)
    with caplog.at_level(logging.WARNING):
        image = sarforge.read(tmp_path / name)
    assert image.kind == kind and image.notes[0].lower().startswith(f"taken as {kind}")
    assert name in caplog.text and image.notes[0] in caplog.text


def test_the_files_of_one_image_are_taken_as_one_kind(tmp_path):
    write_raster(tmp_path / "a_VV.tif", power() ** 0.5)
    write_raster(tmp_path / "a_VH.tif", np.full((1, 128, 128), 0.1, "f4"))
    image = sarforge.read(tmp_path)
    assert (image.kind, image.polarisations) == ("amplitude", ("VV", "VH"))


def test_an_array_in_memory_is_checked_too():
    with pytest.raises(DataError, match=r"taken as amplitude.*look like dB"):
        as_image(DECIBELS)
    with pytest.raises(DataError, match="linear and not dB"):
        as_image(SarImage(power(), "db"))


@pytest.mark.parametrize("names", [("VV", "VH", "angle"), ()])
def test_an_incidence_angle_is_no_channel(tmp_path, names):
    angle = np.broadcast_to(np.linspace(38, 39, 128, dtype="f4"), DECIBELS.shape)
    path = write_raster(
        tmp_path / "a.tif", np.concatenate([DECIBELS, DECIBELS - 6, angle]), names=names
    )
    image = sarforge.read(path, polarisations="VV,VH")
    assert (image.kind, image.polarisations) == ("db", ("VV", "VH")) and "angle" in image.notes[0]
    np.testing.assert_array_equal(image.data, sarforge.read(path).data)
    if names:
        swapped = sarforge.read(path, polarisations="VH,VV", pixels="db")
        np.testing.assert_array_equal(swapped.data, image.data[::-1])


@pytest.mark.parametrize(
    ("names", "kept"),
    [
        (("localIncidenceAngle", "Gamma0_VH", "elevation", "Gamma0_VV"), [1, 3]),
        (("Sigma0_VV", "Sigma0_VH", "Sigma0_VV_db", "Sigma0_VH_db"), [0, 1]),
        (("Amplitude_VV", "Sigma0_VV", "coh_IW1_VV", "VV/VH"), [1]),
    ],
)
def test_each_polarisation_is_read_once(tmp_path, names, kept):
    values = power(shape=(4, 16, 16))
    image = sarforge.read(write_raster(tmp_path / "a.tif", values, names=names))
    np.testing.assert_array_equal(image.data, values[kept])


def test_i_and_q_are_paired_by_name_in_any_order(tmp_path):
    pixels = speckle(2, 16, 16)
    stored = np.concatenate([pixels.imag, np.abs(pixels[:1]) ** 2, pixels.real])
    names = ("q_VH", "q_VV", "Intensity_VH", "i_VH", "i_VV")
    image = sarforge.read(write_raster(tmp_path / "a.tif", stored, names=names))
    assert image.polarisations == ("VH", "VV")
    np.testing.assert_array_equal(image.data, pixels)

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import sarforge
from sarforge.io.nodata import filled, valid_pixels, zero_border
from sarforge_platform.ingest import IngestOptions, ingest
from support.rasters import CLASSES, HEADED, coast, trained_on

ROWS, COLS = np.indices((96, 96))
BORDERS = {
    "three columns": COLS < 3,
    "a slanted corner": ROWS + 2 * COLS < 70,
    "a thin wedge": COLS < 2 + ROWS // 8,
    "a gap between bursts": abs(ROWS - 40) < 2,
    "a hole": (abs(ROWS - 40) < 12) & (abs(COLS - 50) < 10),
}


@pytest.mark.parametrize("border", BORDERS)
@pytest.mark.parametrize("dtype", ["float32", "uint16", "uint8", "complex64"])
def test_zeros_that_end_at_once_in_ordinary_ground_are_nodata(border, dtype):
    pixels = (coast()[0] / 10).clip(1, 255).astype(dtype)
    pixels[:, 90, 90] = 0
    pixels[:, BORDERS[border]] = 0
    assert np.array_equal(valid_pixels(pixels), ~BORDERS[border])


@pytest.mark.parametrize("step", [1, 1 / 255])
def test_zeros_that_an_image_fades_into_are_dark_pixels(step):
    brightness = 30 * np.exp(-np.hypot(ROWS - 48, COLS - 48) / 9)
    chip = np.floor(brightness * np.random.default_rng(0).rayleigh(size=(1, 96, 96))) * step
    assert (chip[0, :3] == 0).all() and valid_pixels(chip).all()
    padded = np.pad(chip, [(0, 0), (0, 0), (20, 0)])
    assert not valid_pixels(padded)[:, :20].any()


def test_no_real_aircraft_chip_has_nodata_or_is_dropped(real_data, tmp_path):
    paths = sorted((real_data / "aircraft").rglob("*.jpg"))
    darkest = sorted(paths, key=lambda path: path.stat().st_size / np.prod(_size(path)))[:60]
    images = [sarforge.read(path) for path in darkest]
    assert max((image.data == 0).mean() for image in images) > 0.5
    assert all(image.validity().all() for image in images)
    summary = ingest(darkest, tmp_path, IngestOptions(local=True, sensor="aircraft"))
    assert summary.samples == sum(min(image.data.shape[1:]) >= 32 for image in images)


def _size(path):
    from PIL import Image

    with Image.open(path) as picture:
        return picture.size


@given(st.integers(1, 30), st.integers(1, 30), st.lists(st.integers(0, 40), min_size=4, max_size=4))
def test_a_rectangular_border_is_filled_as_an_edge_is_padded(rows, cols, widths):
    image, padding = np.arange(rows * cols).reshape(1, rows, cols), [(0, 0), widths[:2], widths[2:]]
    found = filled(np.pad(image, padding), np.pad(np.ones_like(image, bool), padding))
    assert np.array_equal(found, np.pad(image, padding, mode="symmetric"))


@given(st.integers(1, 40), st.integers(1, 40), st.floats(0, 1), st.integers(0, 99))
def test_filling_takes_valid_pixels_alone_and_torch_does_the_same(rows, cols, share, seed):
    rng = np.random.default_rng(seed)
    valid = rng.random((2, 1, rows, cols)) < share
    values = np.where(valid, 1 + rng.random((2, 3, rows, cols)), 0)
    found = filled(values, valid)
    assert np.array_equal(np.where(valid, found, 0), values)
    assert (found[valid.any((1, 2, 3))] >= 1).all()
    assert np.array_equal(filled(torch.from_numpy(values), torch.from_numpy(valid)), found)
    measured = np.ones_like(valid)
    in_torch = zero_border(torch.from_numpy(values[:, :1]), torch.from_numpy(measured))
    assert np.array_equal(in_torch, zero_border(values[:, :1], measured))


def test_nodata_changes_its_neighbours_as_a_padded_edge_does_and_less_than_black_would():
    model, pixels = trained_on(HEADED, CLASSES), coast()[0]

    def beside(image):
        return model.predict(image)["probabilities"][..., 32:]

    whole, masked = beside(pixels), beside(np.where(COLS < 32, np.nan, pixels))
    padded = np.pad(pixels[..., 32:], [(0, 0), (0, 0), (32, 0)], mode="symmetric")
    assert np.array_equal(masked, beside(padded))
    black = beside(np.where(COLS < 32, np.float32(1e-3), pixels))
    assert np.abs(masked - whole).mean() < np.abs(black - whole).mean() / 2

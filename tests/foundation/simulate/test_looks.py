import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sarforge
from sarforge.simulate import SimulateOptions, simulate
from sarforge.simulate.looks import echoes, looks
from sarforge.simulate.sensor import SENSORS
from sarforge.simulate.solids import Solid, block, random_solid

PIXEL_M, SIDE = 0.2, 160


def box_seen(size, heading, grazing_deg):
    points, normals = block(size, (0, 0, 0))
    ones = np.ones(points.shape[1])
    sensor = replace(SENSORS["x-airborne"], pixel_m=PIXEL_M, incidence_deg=90 - grazing_deg)
    rng = np.random.default_rng(0)
    return echoes(Solid(points, normals, ones, ones), heading, sensor, SIDE, rng)


@pytest.mark.parametrize("grazing_deg", [15, 30, 45])
@pytest.mark.parametrize(("heading", "along", "across"), [(0, 6, 3), (math.pi / 2, 3, 6)])
def test_a_box_hides_its_footprint_and_the_shadow_of_its_height(
    grazing_deg, heading, along, across
):
    _, lit = box_seen((6, 3, 2), heading, grazing_deg)
    grazing, hidden = math.radians(grazing_deg), 1 - lit
    slant_m = (across + 2 / math.tan(grazing)) * math.cos(grazing)
    assert hidden.sum(1).max() * PIXEL_M == pytest.approx(slant_m, abs=0.6)
    assert hidden.sum(0).max() * PIXEL_M == pytest.approx(along, abs=0.3)
    assert np.average(np.arange(SIDE), weights=hidden.sum(0)) > SIDE / 2


def test_a_taller_box_lays_over_towards_the_radar():
    low, tall = (box_seen((6, 3, height), 0, 30)[0].any(0).argmax() for height in (1, 5))
    assert (low - tall) * PIXEL_M == pytest.approx(4 * math.sin(math.radians(30)), abs=PIXEL_M)


def test_a_rounded_block_is_a_cone_of_the_given_taper():
    points, normals = block((4, 4, 2), (1, 0, 3), (0.5, 0.5), rounded=True)
    wall = normals[2] < 1
    radius = np.hypot(points[0] - 1, points[1])[wall]
    np.testing.assert_allclose(radius, 2 - (points[2, wall] - 3) / 2, atol=1e-9)
    np.testing.assert_allclose(normals[2, wall], 1 / math.sqrt(5))


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.sampled_from([32, 65]))
def test_any_solid_gives_finite_looks_that_differ_even_if_it_overflows_the_chip(seed, side):
    rng = np.random.default_rng(seed)
    chips = looks(random_solid(rng), 2, side, rng)
    assert chips.shape == (2, side, side) and chips.dtype == np.complex64
    assert np.isfinite(chips).all() and not np.allclose(*chips)


def test_an_object_is_one_file_of_four_looks_with_shadows_as_asked(tmp_path):
    counts = {"scenes": 0, "targets": 0, "cities": 0, "objects": 5}
    assert simulate(tmp_path, SimulateOptions(**counts, shadows="up")) == {"objects": 5}
    images = np.stack([sarforge.read(path).data for path in tmp_path.glob("objects/*")])
    assert images.shape == (5, 4, 64, 64)
    log_image = np.log(np.abs(images)).mean((0, 1))
    assert log_image[14:24, 28:36].mean() < log_image[52:, 28:36].mean() - 0.3

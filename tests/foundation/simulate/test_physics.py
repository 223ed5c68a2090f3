import numpy as np
import pytest

from sarforge.signal import spectrum
from sarforge.simulate import SimulateOptions, simulate
from sarforge.simulate.city import city
from sarforge.simulate.geometry import Relief, project
from sarforge.simulate.sensor import SENSORS

SMALL = "--scenes 1 --scene-size 48 --targets 3 --cities 1 --city-size 48 --shapes 1 --headings 2"


@pytest.mark.parametrize("sensor", SENSORS.values(), ids=SENSORS)
def test_flat_ground_is_goodman_speckle_with_the_sensors_gain_centroid_and_band(sensor):
    slc = sensor.observe(np.ones((256, 256)), np.random.default_rng(0))
    intensity = np.abs(slc) ** 2
    assert slc.dtype == np.complex64
    assert intensity.mean() == pytest.approx(
        sensor.gain**2 * (1 + 10 ** (sensor.noise_db / 10)), rel=0.03
    )
    assert intensity.std() / intensity.mean() == pytest.approx(1, abs=0.03)
    assert spectrum.centroid(slc[None], spectrum.AZIMUTH) == pytest.approx(
        sensor.doppler_centroid, abs=0.01
    )
    power = (np.abs(np.fft.fft(slc, axis=1)) ** 2).mean(0)
    assert np.mean(power > 1e-6 * power.max()) == pytest.approx(sensor.bandwidth[1], abs=0.01)


def test_the_true_reflectivity_is_the_mean_over_speckle():
    sensor, rng = SENSORS["x-spotlight"], np.random.default_rng(0)
    reflectivity = rng.lognormal(0, 2, (16, 16))
    mean = np.mean([np.abs(sensor.observe(reflectivity, rng)) ** 2 for _ in range(2000)], axis=0)
    np.testing.assert_allclose(sensor.expected_intensity(reflectivity), mean, rtol=0.1)


@pytest.mark.parametrize(("height_m", "tan"), [(10, 1), (20, 2), (12, 0.5)])
def test_a_building_has_layover_double_bounce_and_shadow_of_the_textbook_lengths(height_m, tan):
    relief = Relief.flat(np.ones((8, 160)))
    relief.height_m[:, 60:100], relief.wall[:, 60:100] = height_m, 2
    line = project(relief, 1.0, np.degrees(np.arctan(tan)))[4]
    layover, shadow = round(height_m / tan), round(height_m * tan)
    np.testing.assert_allclose(line[: 60 - layover], 1, atol=1e-6)
    np.testing.assert_allclose(line[60 - layover : 60], 1 + 2 + 1, atol=1e-6)  # ground, wall, roof
    assert line.argmax() == 60
    np.testing.assert_allclose(line[100 - layover : 99 + shadow], 0, atol=1e-6)
    np.testing.assert_allclose(line[100 + shadow :], 1, atol=1e-6)


def test_a_city_has_every_cover_and_its_heights_cannot_be_read_off_brightness():
    scene = city(SENSORS["c-stripmap"], 512, np.random.default_rng(0))
    buildings = scene.cover == 1
    assert set(np.unique(scene.cover)) == {0, 1, 2, 3, 4}
    np.testing.assert_array_equal(scene.height_m > 0, buildings)
    brightness = np.log(scene.reflectivity[buildings])
    assert abs(np.corrcoef(brightness, scene.height_m[buildings])[0, 1]) < 0.2


def test_mean_intensity_says_little_of_a_targets_class(tmp_path):
    simulate(tmp_path, SimulateOptions(scenes=0, cities=0, targets=21))
    means = np.array(
        [
            [np.mean(np.abs(np.load(chip)) ** 2) for chip in kind.iterdir()]
            for kind in (tmp_path / "targets/train").iterdir()
        ]
    )
    assert means.shape == (5, 21)
    assert means.mean(1).var() < 0.25 * means.var()


def test_the_command_writes_the_same_files_again_and_overwrites_nothing(cli, tmp_path):
    def files(folder):
        return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*.npy")}

    counts = cli("simulate", tmp_path / "a", *SMALL.split(), "--json").json["images"]
    assert counts == {"scenes": 3, "targets": 20, "city": 3, "shapes": 2}
    before = files(tmp_path / "a")
    assert {
        f"city/test/{layer}/test-000.npy"
        for layer in ("images", "masks", "heights", "reflectivity")
    } < set(before)
    for out in "ab":
        assert cli("simulate", tmp_path / out, *SMALL.split()).status == 0
    assert "other data" in cli("simulate", tmp_path / "a", *SMALL.split(), "--seed", 1).error
    assert files(tmp_path / "a") == files(tmp_path / "b") == before
    assert "scene_size" in cli("simulate", tmp_path / "c", "--scene-size", 10**6).error


def test_the_commands_defaults_are_the_functions():
    from inspect import signature

    from sarforge_platform.cli.simulate import simulate as command

    parameters = signature(command).parameters
    assert {name: parameters[name].default for name in SimulateOptions.model_fields} == dict(
        SimulateOptions()
    )

import numpy as np
import pyarrow.parquet as pq
import pytest
import rasterio

from sarforge.data.levels import LevelRule
from sarforge.errors import ConfigError
from sarforge.signal.level import LevelSum, pooled_level
from support.models import CONVNET
from support.rasters import CLASSES, HEADED, LEVEL, coast, trained_on, write_tiff

ONE, MANY = {"s1": 100.0}, {"a": 1.0, "b": 10.0, "c": 100.0, "terrasarx": 1000.0}


def shared(rule, levels, request=None, sensor=None):
    totals = [LevelSum.of(np.full(9, level)) for level in levels]
    return rule.share(request, totals, [sensor] * len(levels))


@pytest.mark.parametrize(
    ("sensors", "levels", "request_", "expected", "warning"),
    [
        (ONE, [80], None, [100], ""),
        (ONE, [20], None, [100], "14 dB darker"),
        (ONE, [25, 400], None, [100, 100], ""),
        (ONE, [2000, 8000], None, [4000, 4000], "+32 dB"),
        (ONE, [90, 110, 1e6], None, [100, 100, 1e6], "another gain"),
        (ONE, [20, 80], "own", [20, 80], ""),
        (ONE, [20, 80], "pooled", [40, 40], ""),
        (ONE, [1e6], "training", [100], ""),
        (ONE, [20], "7.5", [7.5], ""),
        ({"s1": 100.0, "rcm": 30.0}, [80], None, [100], "could as well be 'rcm'"),
        (MANY, [20, 80], None, [40, 40], "not known"),
        (MANY, [20], "terrasarx", [1000], ""),
        ({}, [20, 80], None, [40, 40], ""),
    ],
)
def test_the_level_of_each_input(sensors, levels, request_, expected, warning):
    found = shared(LevelRule(sensors), levels, request_)
    assert [level.value for level in found] == pytest.approx(expected, rel=1e-5)
    warnings = " ".join(level.warning for level in found).strip()
    assert warning in warnings and bool(warnings) == bool(warning)


def test_a_products_own_sensor_name_picks_its_training_level_among_many():
    assert shared(LevelRule(MANY), [600], sensor="TerraSAR-X")[0].value == 1000


@pytest.mark.parametrize("request_", ["s2", "0", -1.0, float("nan"), "inf"])
def test_a_level_that_means_nothing_is_refused(request_):
    with pytest.raises(ConfigError, match="--level"):
        LevelRule(ONE).given(request_)


def test_a_head_takes_the_level_of_the_sensor_that_had_labels():
    model = trained_on(
        HEADED, CLASSES, plain={"level": 150.0}, labelled={"level": 400.0, "labelled": True}
    )
    assert model.levels([coast()[0]])[0].value == 400


def test_chips_of_an_unknown_sensor_share_a_level_and_the_outputs_record_it(cli, tmp_path):
    trained_on(HEADED, CLASSES).save(tmp_path / "model")
    pixels = coast()[0] * 1000
    for name, chip in (("water", pixels[:, :48]), ("land", pixels[:, 48:])):
        write_tiff(tmp_path / f"in/{name}.tif", chip, ["VV", "VH"])
    arguments = ["--model", tmp_path / "model", tmp_path / "in", "--local", "--json"]
    done, level = cli("predict", *arguments, "--out", tmp_path / "maps"), pooled_level([pixels])
    assert done.json["levels"] == [{"level": pytest.approx(level), "source": "pooled", "scenes": 2}]
    assert done.stderr.count("+60 dB") == 1
    with rasterio.open(tmp_path / "maps/water.classes.tif") as file:
        assert float(file.tags()["LEVEL"]) == pytest.approx(level)
    cli("embed", *arguments, "--out", tmp_path / "own.parquet", "--level", "own")
    land, water = pq.read_table(tmp_path / "own.parquet")["level"].to_pylist()
    assert land / water == pytest.approx(4, rel=0.05)


@pytest.mark.parametrize("gain", [1, 1000])
def test_embed_gives_the_vectors_that_the_knn_probe_scores(cli, tmp_path, gain):
    from safetensors.numpy import load_file

    trained_on(CONVNET).save(tmp_path / "model")
    for index in range(3):
        pixels = coast(64, 32, seed=index)[0] * gain
        for name, chip in (("water", pixels[:, :32]), ("land", pixels[:, 32:])):
            write_tiff(tmp_path / f"in/{name}/{index}.tif", chip, ["VV", "VH"])
    model = ["--model", tmp_path / "model"]
    cli("embed", *model, tmp_path / "in", "--out", tmp_path / "e.parquet", "--local")
    options = ["--data", tmp_path / "in", "--shots", 1, "--controls", "none", "--json"]
    found = cli("eval", "knn", *model, *options, "--out", tmp_path / "out").json
    assert (found["details"]["level"] == LEVEL) == (gain == 1)
    vectors = np.array(pq.read_table(tmp_path / "e.parquet")["embedding"].to_pylist())
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    scored = load_file(f"{found['folder']}/sample.safetensors")["features"]
    np.testing.assert_allclose(np.sort(scored, axis=0), np.sort(vectors, axis=0), atol=1e-5)


def test_every_command_prints_a_readers_guess(cli, tmp_path):
    trained_on(HEADED, CLASSES).save(tmp_path / "model")
    pixels, water = coast()
    write_tiff(tmp_path / "data/images/a.tif", 20 * np.log10(pixels / 1000))
    write_tiff(tmp_path / "data/masks/a.tif", water)
    model, scene = ["--model", tmp_path / "model"], tmp_path / "data/images/a.tif"
    own = ["--heads", "own", "--controls", "none"]
    for arguments in (
        ["predict", *model, scene, "--out", tmp_path / "maps"],
        ["embed", *model, scene, "--out", tmp_path / "maps"],
        ["eval", "segment", *model, "--data", tmp_path / "data", *own],
        ["eval", "similarity", *model, "--data", scene],
    ):
        done = cli(*arguments)
        assert done.status == 0 and "1 scene: Taken as db" in done.stderr.replace("dB", "db"), (
            arguments
        )

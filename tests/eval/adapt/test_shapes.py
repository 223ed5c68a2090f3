"""One file of shapes labels many scenes, for `adapt`, `eval` and `ingest` alike."""

import numpy as np
import pytest
import shapely

import sarforge
from sarforge.data.shards.manifest import read_manifest
from sarforge_eval.adapt import adapt
from sarforge_eval.datasets import scenes as scene_data
from support.labelled import evaluate, model_of, speckled
from support.models import CONVNET
from support.scenes import samples_of
from support.shapes import write_geojson, write_scene

LAKES = [shapely.box(col, 10, col + 30, 50) for col in (4, 80)]


@pytest.fixture
def scenes(tmp_path):
    """Three scenes side by side. The first two have a lake each."""
    power = np.full((64, 192), 100.0)
    power[10:50, 4:34] = power[10:50, 80:110] = 1
    amplitude = np.abs(speckled(power, np.random.default_rng(0)))
    for col in (0, 64, 128):
        write_scene(tmp_path / f"scenes/{col:03}.tif", amplitude[:, col : col + 64], col)
    return tmp_path / "scenes"


def test_a_few_points_are_enough_to_map_water(scenes):
    drawn = [(shapely.Point(col + 0.5, 20.5 + col % 7), "water") for col in (8, 19, 30, 95)]
    drawn += [(shapely.Point(col + 0.5, row + 0.5), "land") for col, row in ((45, 9), (70, 58))]
    drawn += [(shapely.Point(120.5, 30.5), "land"), (shapely.Point(5000, 5000), "glacier")]
    write_geojson(scenes / "points.geojson", drawn)
    done = adapt(model_of(CONVNET), scenes, steps=40, controls="none")
    assert done.model.info.classes == ("land", "water")
    assert "all 7 labelled pixels of 2 scenes" in done.labels
    water = done.model.predict(sarforge.read(scenes / "064.tif"))["probabilities"][1] > 0.5
    assert water[14:46, 20:42].mean() > 0.9 and water[:, 52:].mean() < 0.1


def test_only_the_labelled_parts_of_a_large_scene_are_read(scenes, tmp_path, monkeypatch):
    monkeypatch.setattr(scene_data, "WHOLE_SCENE_PIXELS", 1000)
    monkeypatch.setattr(scene_data, "REGION_SIDE", 32)
    drawn = [(shapely.box(6, 12, 20, 20), "water"), (shapely.box(40, 40, 50, 60), "land")]
    labels = str(write_geojson(tmp_path / "a.geojson", drawn))
    options = scene_data.SceneOptions(data="")
    _, (parts,) = scene_data.read_scenes([(str(scenes / "000.tif"), labels)], options, "mask")
    assert [int(part.known.sum()) for part in parts] == [14 * 8, 10 * 20]
    whole = sarforge.read(scenes / "000.tif").data
    np.testing.assert_array_equal(parts[1].image.data, whole[:, 32:, 32:])


def test_a_background_fills_only_the_scenes_that_shapes_touch(cli, scenes, tmp_path):
    labels = write_geojson(tmp_path / "lakes.geojson", [(lake, "water") for lake in LAKES])
    settings = {"heads": "linear", "fractions": 1, "steps": 2, "controls": "none"}
    result = evaluate(
        "segment", model_of(CONVNET), scenes, labels=str(labels), background="land", **settings
    ).result
    assert (result.classes, result.details["test_pixels"]) == (("land", "water"), 64 * 64)

    heights = write_geojson(tmp_path / "h.geojson", [(LAKES[0], 7.5)], column="levels_m")
    flags = ["--masks", labels, "--background", "land", "--heights", heights, "--local"]
    done = cli("ingest", scenes, "--out", tmp_path / "shards", "--tile", 64, *flags)
    assert done.status == 0 and "1 of 3 products have no mask" in done.stderr
    assert read_manifest(tmp_path / "shards").classes == ("land", "water")
    first, second, third = sorted(samples_of(tmp_path / "shards"), key=lambda s: s.scene)
    assert first.mask[10:50, 4:34].all() and first.mask.sum() == second.mask.sum() == 1200
    assert np.nansum(first.height) == 7.5 * 1200 and second.height is third.mask is None


def test_labels_that_miss_every_scene_are_refused(cli, scenes, tmp_path):
    labels = write_geojson(tmp_path / "far.geojson", [(shapely.Point(900, 900), "water")])
    model_of(CONVNET).save(tmp_path / "base")
    arguments = ["--model", tmp_path / "base", "--data", scenes, "--out", tmp_path / "mine"]
    assert "touches any of the 3 images" in cli("adapt", *arguments, "--labels", labels).error

import itertools
import shutil

import pytest

from sarforge.data.shards.manifest import read_manifest
from sarforge.data.shards.tar import read_shard
from sarforge.errors import DataError
from sarforge_platform.ingest import IngestOptions, ingest
from support.scenes import samples_of, save, save_chips, speckle


def run(sources, out, **options):
    return ingest(sources, out, IngestOptions(**{"local": True, "tile": 32} | options))


@pytest.mark.parametrize(
    ("source", "side", "files", "expected"),
    [
        ("scenes", 64, ["scenes/x", "scenes/c"], {("x", None), ("c", None)}),
        ("out", 64, ["out/scenes/x", "out/city/test"], {("x", None), ("city", None)}),
        ("tsx", 64, ["tsx/2021", "tsx/2022-03"], {("tsx", None)}),
        ("city/train/images", 64, ["city/train/images"], {("city", None)}),
        ("soc", 32, ["soc/train/2S1", "soc/test/T72"], {("soc", "2S1"), ("soc", "T72")}),
        ("raw", 32, ["raw/17_DEG/T72/SN_132"], {("raw", "T72")}),
        ("all", 32, ["all/s1/sea", "all/tsx/sea"], {("s1", "sea"), ("tsx", "sea")}),
        ("big", 64, [f"big/pass{i}" for i in range(17)], {("big", None)}),
    ],
)
def test_folders_name_sensors_and_classes(tmp_path, source, side, files, expected):
    for seed, folder in enumerate(files):
        save(tmp_path / folder / "a.npy", speckle(side, seed=seed))
    run(tmp_path / source, tmp_path / "set")
    assert {(s.sensor, s.class_name) for s in samples_of(tmp_path / "set")} == expected


def test_folders_of_chips_that_differ_in_gain_are_sensors(tmp_path):
    for seed, (name, gain) in enumerate({"x": 0.02, "c": 50, "l": 800}.items()):
        save_chips(tmp_path / "in" / name, 2, seed=seed, gain=gain)
    assert set(run(tmp_path / "in", tmp_path / "set").sensors) == {"x", "c", "l"}


def test_kinds_and_gains_in_one_folder_become_separate_sensors(tmp_path, caplog):
    save_chips(tmp_path / "in", 3)
    save(tmp_path / "in" / "loud.npy", speckle(32, seed=9) * 1000)
    save(tmp_path / "in" / "detected.npy", abs(speckle(32, seed=8)))
    sensors = run(tmp_path / "in", tmp_path / "set").sensors
    counts = {name: sensor.statistics["samples"] for name, sensor in sensors.items()}
    assert counts == {"in": 3, "in-2": 1, "in-amplitude": 1}
    assert "loud.npy" in caplog.text and "detected.npy" in caplog.text

    save(tmp_path / "in" / "louder.npy", speckle(32, seed=7) * 1500)
    assert run(tmp_path / "in", tmp_path / "set").sensors["in-2"].statistics["samples"] == 2


def test_a_given_name_refuses_two_kinds_and_warns_of_two_gains(tmp_path, caplog):
    run(save_chips(tmp_path / "a", 2), tmp_path / "set", sensor="x")
    run(save_chips(tmp_path / "b", 2, seed=1, gain=100), tmp_path / "set", sensor="x")
    assert "Sensor 'x' pools scenes of very different levels" in caplog.text
    with pytest.raises(DataError, match=r"would mix complex.*c\.npy"):
        run(save(tmp_path / "c.npy", abs(speckle(32))), tmp_path / "set", sensor="x")


@pytest.mark.parametrize("name", ["../../out", "/etc/x", "a b/é.c", ".."])
def test_a_sensors_name_is_text_and_never_a_path(tmp_path, name):
    out = tmp_path / "deep" / "er" / "set"
    run(save_chips(tmp_path / "in", 1), out, sensor=name)
    assert [sample.sensor for sample in samples_of(out)] == [name]
    written = set(tmp_path.rglob("*.*")) - set((tmp_path / "in").iterdir())
    assert written == set(out.rglob("*.*"))


def test_ids_are_unique_and_classes_are_mixed_within_and_between_shards(tmp_path):
    for seed, name in enumerate("abc"):
        save_chips(tmp_path / "in" / name, 30, seed=seed)
    run(tmp_path / "in", tmp_path / "set", shard_mb=0.18)
    shards = [read_shard(tmp_path / "set", s) for s in read_manifest(tmp_path / "set").shards]
    assert [len(shard) for shard in shards] == [30, 30, 30]
    assert len({sample.id for shard in shards for sample in shard}) == 90
    for shard in shards:
        assert {sample.class_name for sample in shard} == set("abc")
        assert len(list(itertools.groupby(sample.class_name for sample in shard))) > 10


def test_a_moved_source_gives_the_same_shards_and_adds_nothing_twice(tmp_path):
    source = save_chips(tmp_path / "one" / "in", 4, side=64)
    moved = shutil.copytree(source, tmp_path / "two" / "in")
    run(source, tmp_path / "a")
    run([moved, moved / "000.npy"], tmp_path / "b")
    assert read_manifest(tmp_path / "a") == read_manifest(tmp_path / "b")
    again = run(moved, tmp_path / "a", sensor="other")
    assert (again.samples, again.total_samples) == (0, 16)
    assert {skip.reason for skip in again.skipped} == {"already in the shard set, as sensor 'in'."}


def test_adding_rewrites_no_shard_and_gives_the_statistics_of_one_ingest(tmp_path):
    first = save_chips(tmp_path / "first", 3, gain=2)
    second = save_chips(tmp_path / "second", 2, side=64, seed=1)
    run(first, tmp_path / "set", sensor="x")
    before = {path: path.stat().st_mtime_ns for path in (tmp_path / "set").rglob("*.tar")}
    run(save(tmp_path / "y.npy", abs(speckle(32))), tmp_path / "set", sensor="y")
    grown = run(second, tmp_path / "set", sensor="x")
    once = run([first, second], tmp_path / "once", sensor="x").sensors["x"]
    assert before == {path: path.stat().st_mtime_ns for path in before}
    assert len(samples_of(tmp_path / "set")) == grown.total_samples == 3 + 1 + 8
    x = grown.sensors["x"]
    assert (x.level, x.leak) == pytest.approx((once.level, once.leak))


def test_a_shard_set_inside_its_source_is_not_ingested(tmp_path):
    source = save_chips(tmp_path / "in", 2)
    run(source, source / "set")
    assert run(source, source / "set").total_samples == 2
    assert run(source, tmp_path / "other").total_samples == 2

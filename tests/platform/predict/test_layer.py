import numpy as np
import pytest

import sarforge
from sarforge.data.shards.manifest import read_manifest
from sarforge.data.shards.tar import read_shard
from sarforge_platform.ingest import IngestOptions, ingest
from sarforge_platform.train.launch import pretrain
from support.models import tiny_model
from support.shards import speckled_samples, write_shard_set
from support.training import tiny_safe


@pytest.fixture
def despeckle(cli, tmp_path):
    tiny_model({"name": "unet", "width": 3, "levels": 2}).save(tmp_path / "merlin")
    return lambda source, out: cli(
        "despeckle", "--model", tmp_path / "merlin", source, "--out", out, "--local", "--json"
    )


def samples_of(root):
    return [sample for shard in read_manifest(root).shards for sample in read_shard(root, shard)]


@pytest.mark.parametrize("name", ["set", "copy"])
def test_complex_samples_gain_the_layer_and_safes_teacher_uses_it(despeckle, tmp_path, name):
    source, out = tmp_path / "set", tmp_path / name
    samples = speckled_samples(8, gain=500, channels=2) + speckled_samples(
        3, "grd", is_complex=False
    )
    level = write_shard_set(source, samples).sensors["x"].level
    before, recipe = samples_of(source), tiny_safe("train.steps=1")
    loss_before = pretrain(recipe, source, tmp_path / "before").metrics["loss"]
    for _ in range(2):
        result = despeckle(source, out).json
        assert (result["despeckled"], result["passed_through"]) == (8, 3)
    assert result["superseded"] == []
    model = sarforge.load(tmp_path / "merlin")
    for old, new in zip(before, samples_of(out), strict=True):
        np.testing.assert_array_equal(new.pixels, old.pixels)
        if old.sensor == "grd":
            assert new.despeckled is None
        else:
            np.testing.assert_allclose(
                new.despeckled**2, model.despeckle(old.pixels, level), rtol=2e-3
            )
    assert pretrain(recipe, out, tmp_path / "after").metrics["loss"] != loss_before


def test_a_despeckled_copy_can_take_more_scenes(despeckle, tmp_path):
    for sample in speckled_samples(2):
        np.save(tmp_path / f"{sample.id}.npy", sample.pixels[0])
    options, scenes = IngestOptions(sensor="x", local=True), sorted(tmp_path.glob("*.npy"))
    ingest(scenes[:1], tmp_path / "set", options)
    assert despeckle(tmp_path / "set", tmp_path / "copy").status == 0
    ingest(scenes, tmp_path / "copy", options)
    assert [sample.layers for sample in samples_of(tmp_path / "copy")] == [("despeckled",), ()]


def test_a_failure_leaves_every_set_as_it_was(despeckle, tmp_path):
    manifest = write_shard_set(tmp_path / "set", speckled_samples(4), per_shard=2)
    other = write_shard_set(tmp_path / "grd", speckled_samples(2, is_complex=False))
    assert "amplitude-only" in despeckle(tmp_path / "grd", tmp_path / "grd").error
    assert "another shard set" in despeckle(tmp_path / "set", tmp_path / "grd").error
    (tmp_path / "set" / manifest.shards[1].path).write_bytes(b"cut")
    assert "truncated" in despeckle(tmp_path / "set", tmp_path / "set").error
    assert (read_manifest(tmp_path / "set"), read_manifest(tmp_path / "grd")) == (manifest, other)

import json

import numpy as np
import pytest

from support.products import iq, speckle, write_raster
from support.shards import speckled_samples, write_shard_set


def test_a_scene_is_described_with_what_was_decided(cli, tmp_path):
    pixels = speckle(40, 30)
    np.save(path := tmp_path / "a_VV.npy", iq(pixels))
    (scene,) = cli("inspect", path, "--json").json["results"][0]["scenes"]
    assert (scene["shape"], scene["kind"], scene["polarisations"]) == (
        [1, 40, 30],
        "complex",
        ["VV"],
    )
    assert scene["statistics"]["mean_intensity"] == pytest.approx((np.abs(pixels) ** 2).mean())
    assert "I/Q pairs" in cli("inspect", path).stdout


def test_flags_settle_an_ambiguous_file(cli, tmp_path):
    np.save(path := tmp_path / "a.npy", speckle(40, 30).real / 20)
    assert "--pixels" in cli("inspect", path).error
    assert (
        cli("inspect", path, "--pixels", "dB", "--json").json["results"][0]["scenes"][0]["kind"]
        == "db"
    )
    assert "pixels" in cli("inspect", path, "--pixels", "power").error


def test_one_bad_file_does_not_hide_the_rest_of_a_folder(cli, tmp_path):
    write_raster(tmp_path / "good.tif", speckle(2, 40, 30), compress="deflate", interleave="band")
    (tmp_path / "empty.npy").touch()
    tiff = write_raster(tmp_path / "rotten.tif", speckle(1, 40, 30), compress="deflate")
    tiff.write_bytes(tiff.read_bytes()[:-600] + bytes(600))
    assert "rotten.tif" not in cli("inspect", tmp_path).error
    outcome = cli("inspect", tmp_path, tmp_path / "absent", "--verify")
    assert "good.tif" in outcome.stdout and "good.tif" not in outcome.error
    assert all(name in outcome.error for name in ("empty.npy", "rotten.tif", "absent"))


def test_verify_names_each_bad_shard(cli, tmp_path):
    shards = write_shard_set(tmp_path, speckled_samples(8), per_shard=2).shards
    (facts,) = cli("inspect", tmp_path, "--verify", "--json").json["results"]
    assert (facts["type"], facts["sensors"]["x"]["samples"], facts["verified"]) == (
        "shards",
        8,
        True,
    )
    (tmp_path / shards[0].path).unlink()
    (tmp_path / shards[2].path).write_bytes(bytes(shards[2].bytes))
    assert cli("inspect", tmp_path).status == 0
    outcome = cli("inspect", tmp_path, "--verify", "--json")
    assert [shard.path in outcome.error for shard in shards] == [True, False, True, False]
    assert len(json.loads(outcome.stdout)["results"][0]["problems"]) == 2


def test_a_run_is_described_by_its_model(cli, tmp_path):
    import torch

    from sarforge.models.checkpoint import Checkpoint, ModelInfo, write_checkpoint

    info = ModelInfo(network={"name": "vit"}, method="safe", steps=1200)
    write_checkpoint(tmp_path / "model", Checkpoint(info, {"weight": torch.zeros(2)}))
    (facts,) = cli("inspect", tmp_path, "--json").json["results"]
    assert (facts["type"], facts["method"], facts["steps"]) == ("model", "safe", 1200)
    (tmp_path / "model" / "model.safetensors").write_bytes(b"x")
    assert "1,200" in cli("inspect", tmp_path / "model").stdout
    assert "checksum" in cli("inspect", tmp_path, "--verify").error

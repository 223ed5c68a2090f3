"""The files in examples/, and the plug-ins that they show. test_cluster.py submits one to Ray."""

import json
import runpy
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import sarforge
from sarforge.errors import ConfigError, ModelError
from sarforge.methods import method_class
from sarforge.nets import NETWORKS, build_network
from sarforge_platform.train.logs import read_metrics
from support.models import tiny_model
from support.shards import speckled_samples, write_shard_set

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture(autouse=True)
def own_import_path(monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())


def shores(count, seed=0):
    """Land, and water that is 15 dB darker, on either side of a straight shore."""
    rng, samples = np.random.default_rng(seed), []
    for sample in speckled_samples(count, side=64, gain=500, is_complex=False, seed=seed):
        is_water = np.broadcast_to(np.arange(64) < rng.integers(16, 48), (64, 64))
        mask = np.rot90(is_water, rng.integers(4)).astype(np.uint8)
        samples.append(replace(sample, pixels=sample.pixels * np.where(mask, 0.18, 1), mask=mask))
    return samples


def test_each_example_is_under_80_lines():
    assert max(len(path.read_text().splitlines()) for path in EXAMPLES.glob("*.py")) < 80


@pytest.mark.filterwarnings("ignore:::lightning")
@pytest.mark.slow
def test_the_lightning_example_learns_to_map_water(tmp_path, monkeypatch):
    tiny_model().save(tmp_path / "model")
    level = write_shard_set(tmp_path / "shards", shores(16)).sensors["x"].level
    script = EXAMPLES / "lightning_finetune.py"
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(script), "model", "shards", "out", "--epochs", "35"])
    with torch.random.fork_rng():
        torch.manual_seed(0)
        example = runpy.run_path(str(script), run_name="__main__")
    (saved,) = tmp_path.glob("out/**/*.ckpt")
    segmenter = example["Segmenter"].load_from_checkpoint(saved, map_location="cpu").eval()
    for unseen in shores(2, seed=1):
        classes = segmenter(torch.from_numpy(unseen.pixels)[None], level).argmax(1)[0]
        assert (classes.numpy() == unseen.mask).mean() > 0.9
    before = next(sarforge.backbone("model").parameters())
    assert not torch.equal(next(segmenter.backbone.parameters()), before)


def test_the_custom_method_learns_and_its_model_loads_without_it(tmp_path, cli, monkeypatch):
    write_shard_set(tmp_path / "shards", shores(16))
    monkeypatch.chdir(EXAMPLES)
    places = ["--data", tmp_path / "shards", "--out", tmp_path / "run"]
    small = ["cluster.workers=0", "train={steps: 40, batch: 8}", "method.network.widths=[8,8,16]"]
    assert (
        "Did you mean 'hidden'"
        in cli("pretrain", "custom_method.yaml", *places, "method.hiden=1").error
    )
    assert cli("pretrain", "custom_method.yaml", *places, *small).status == 0
    first, *_, last = (record["loss"] for record in read_metrics(tmp_path / "run"))
    assert last < first / 2

    del sys.modules["custom_method"]
    model = sarforge.load(tmp_path / "run")
    assert model.info.method == "custom_method:Inpainting"
    assert model.embed(shores(1)[0].pixels).shape == (16,)
    assert cli("report", tmp_path / "run").status == 0
    assert "method.name was custom_method" in cli("pretrain", "safe-cpu", *places).error
    assert "custom_method" not in sys.modules


def test_a_checkpoint_cannot_name_code_to_import(tmp_path, monkeypatch):
    (tmp_path / "named_by_a_model.py").write_text("")
    monkeypatch.syspath_prepend(tmp_path)
    tiny_model().save(tmp_path / "model")
    config = json.loads((tmp_path / "model/config.json").read_text())
    config["network"]["name"] = "named_by_a_model:Net"
    (tmp_path / "model/config.json").write_text(json.dumps(config))
    with pytest.raises(ModelError, match="no network 'named_by_a_model:Net'"):
        sarforge.load(tmp_path / "model")
    assert "named_by_a_model" not in sys.modules


def test_an_installed_package_can_provide_a_network(tmp_path, monkeypatch):
    (tmp_path / "own_network.py").write_text(
        "from sarforge.nets.base import Network, NetworkConfig\n"
        "class Own(Network):\n"
        "    Config = NetworkConfig\n"
        "    def __init__(self, config):\n"
        "        super().__init__()\n"
    )
    (record := tmp_path / "own_network-1.dist-info").mkdir()
    (record / "METADATA").write_text("Name: own-network\nVersion: 1\n")
    (record / "entry_points.txt").write_text("[sarforge.networks]\nown = own_network:Own\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert type(build_network({"name": "own"})).__name__ == "Own" and "own" not in NETWORKS


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("absent:Method", "No module named 'absent'.*--working-dir"),
        ("examples/custom_method.py:Inpainting", "write methods.mine:Mine"),
        ("json:Absent", "no attribute 'Absent'"),
        ("json:loads", "not a subclass"),
        ("inpainting", "module:Class"),
    ],
)
def test_a_method_that_cannot_be_found_is_explained(name, cause):
    with pytest.raises(ConfigError, match=cause):
        method_class(name)

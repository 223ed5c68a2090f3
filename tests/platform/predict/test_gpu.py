"""Every command that uses a GPU, on a pretend one. This tests placement and batching, not speed."""

import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
import rasterio
import torch

from sarforge.data.shards.manifest import read_manifest
from sarforge.data.shards.tar import read_shard
from sarforge_platform.predict import job as jobs
from support.boxes import write_seas
from support.labelled import UNET, VIT, speckled, write_scenes, write_split_chips
from support.models import tiny_model
from support.pretend_gpu import DEVICE, pretend_gpu
from support.shards import speckled_samples, write_shard_set

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
RELEASED = Path(__file__).parents[2] / "formats/adapted-v1"
SMALL_TILES = ("--tile", 32, "--overlap", 0)


def numbers_in(folder):
    found = {}
    for path in sorted(folder.iterdir()):
        if path.name.endswith(".tif") and ".classes." not in path.name:
            with rasterio.open(path) as file:
                found[path.name] = file.read()
        elif path.suffix == ".parquet":
            found[path.name] = np.array(pq.read_table(path)["embedding"].to_pylist())
        elif path.suffix == ".csv":
            rows = path.read_text("utf-8").splitlines()[1:]
            found[path.name] = np.array([row.split(",")[2:] for row in rows], float)
        elif path.suffix == ".geojson":
            features = json.loads(path.read_text("utf-8"))["features"]
            found[path.name] = [feature["properties"]["score"] for feature in features][:5]
        elif path.name == "manifest.json":
            shards = read_manifest(folder).shards
            found[path.name] = [s.despeckled for shard in shards for s in read_shard(folder, shard)]
    return found


@pytest.fixture
def on_both(cli, tmp_path):
    """Checks that a command gives the same with and without --gpu, and counts the GPU's calls."""

    def run(command, model, source, *flags):
        arguments = (command, "--model", model, source, "--local", "--json", *flags)
        assert not cli(*arguments, "--out", tmp_path / "cpu").json.get("failed")
        with pretend_gpu() as counts:
            assert not cli(*arguments, "--out", tmp_path / "gpu", "--gpu").json.get("failed")
        expected, found = numbers_in(tmp_path / "cpu"), numbers_in(tmp_path / "gpu")
        assert expected and found.keys() == expected.keys() and counts["waits"]
        for name, values in expected.items():
            np.testing.assert_allclose(found[name], values, rtol=2e-3, atol=1e-4)
        for name in ("cpu", "gpu"):
            shutil.rmtree(tmp_path / name)
        return counts

    return run


def saved(path, *shape, count=1):
    path.mkdir(exist_ok=True)
    for seed in range(count):
        np.save(path / f"{seed}.npy", 40 * speckled(np.ones(shape), np.random.default_rng(seed)))
    return path


def model_at(path, network):
    tiny_model(network).save(path)
    return path


@pytest.mark.parametrize(
    "mistake",
    [
        lambda there: there + torch.ones(3),
        lambda there: torch.cat([there * 2, torch.ones(3)]),
        lambda there: torch.nn.Linear(3, 1)(there),
        lambda there: torch.ones(3)[there.long()],
        lambda there: there[1:].numpy(),
        lambda there: torch.rand(3, device=there.device, generator=torch.Generator()),
    ],
)
def test_the_pretend_gpu_refuses_what_a_real_one_does_in_any_thread(mistake):
    with pretend_gpu(), ThreadPoolExecutor(1) as pool:
        there = torch.ones(3).to(DEVICE)
        assert (there[torch.tensor([0])] * torch.tensor(2.0)).cpu().numpy() == [2]
        for attempt in (mistake, lambda there: pool.submit(mistake, there).result()):
            with pytest.raises((RuntimeError, TypeError), match="cuda"):
                attempt(there)


def test_the_tiles_and_polarisations_of_a_scene_are_one_batch(on_both, tmp_path):
    model, scene = model_at(tmp_path / "model", UNET), saved(tmp_path / "in", 2, 96, 128)
    for command in ("despeckle", "predict"):
        assert on_both(command, model, scene, *SMALL_TILES)["waits"] == 1


def test_the_chips_of_many_files_are_one_batch(on_both, tmp_path):
    model = model_at(tmp_path / "model", VIT)
    one = on_both("embed", model, saved(tmp_path / "one", 2, 32, 32))
    many = on_both("embed", model, saved(tmp_path / "many", 2, 32, 32, count=12))
    tiled = on_both("embed", model, saved(tmp_path / "scene", 2, 96, 128), "--tile", 32)
    assert one["linear"] == many["linear"] == tiled["linear"] > 0
    assert one["waits"] == many["waits"] == tiled["waits"]


@pytest.mark.parametrize("head", ["chips", "dense", "quadtree"])
def test_released_heads_predict(on_both, tmp_path, head):
    on_both("predict", RELEASED / head, saved(tmp_path / "in", 48, 48, count=2))


def test_a_shard_set_is_despeckled(on_both, tmp_path):
    write_shard_set(tmp_path / "set", speckled_samples(4))
    assert on_both("despeckle", model_at(tmp_path / "model", UNET), tmp_path / "set")["waits"] == 1


def test_no_gpu_and_a_full_one_get_a_message(cli, tmp_path, monkeypatch):
    arguments = ("--model", model_at(tmp_path / "model", UNET), saved(tmp_path / "in", 96, 96))
    arguments = ("despeckle", *arguments, "--out", tmp_path / "out", "--gpu")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert "no GPU" in cli(*arguments).error

    def overflow(*_):
        raise torch.OutOfMemoryError

    monkeypatch.setattr("sarforge.inference.maps.tile_batch", overflow)
    with pretend_gpu():
        assert "ran out of memory" in cli(*arguments).error


@pytest.mark.parametrize(("tasks", "share"), [(1, 1), (2, 1), (4, 0.5), (100, 0.25)])
def test_workers_share_a_gpu_only_when_every_gpu_has_work(monkeypatch, tasks, share):
    monkeypatch.setattr(jobs, "workers_at_once", {"GPU": 2}.get)
    job = jobs.InferenceJob(checkpoint="", digest="", out="", options=jobs.InferOptions(gpu=True))
    assert (job.workers(), job.gpu_share(tasks)) == (8, share)


@pytest.mark.slow
@pytest.mark.parametrize(
    "words",
    [
        "knn --shots 2",
        "linear --shots 2 --controls none",
        "finetune --shots 2 --controls none training.steps=2",
        "similarity --point 9,9",
        "segment --controls none steps=2",
        "sparse --shots 5 --controls none",
        "height --controls none steps=2",
        "despeckle",
    ],
)
def test_probes_take_the_gpu_that_they_find(cli, tmp_path, words):
    kind, *flags = words.split()
    write = write_split_chips if kind in ("knn", "linear", "finetune") else write_scenes
    data, model = write(tmp_path / "data"), model_at(tmp_path / "model", UNET)
    data = data / "images/scene0.npy" if kind == "similarity" else data
    with pretend_gpu() as counts:
        assert cli("eval", kind, "--model", model, "--data", data, *flags, "--json").json["results"]
    assert counts["conv2d"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "words",
    [
        "chips",
        "chips --finetune training.steps=2",
        "masks samples=1000",
        "heights --head decoder --finetune steps=2 training.steps=2",
    ],
)
def test_a_head_is_fitted_on_the_gpu_and_predicts_there(cli, on_both, tmp_path, words):
    task, *flags = words.split()
    data = (write_split_chips if task == "chips" else write_scenes)(tmp_path / "data")
    arguments = ("--model", model_at(tmp_path / "model", UNET), "--data", data, "--task", task)
    with pretend_gpu() as counts:
        assert cli(
            "adapt", *arguments, "--out", tmp_path / "mine", "--controls", "none", *flags, "--json"
        ).json
    assert counts["conv2d"]
    tiles = () if task == "chips" else SMALL_TILES
    on_both("predict", tmp_path / "mine", saved(tmp_path / "in", 48, 64), *tiles)


@pytest.mark.slow
def test_a_detector_is_fitted_on_the_gpu_and_predicts_there(cli, on_both, tmp_path):
    data, out = write_seas(tmp_path / "data", 6), tmp_path / "mine"
    arguments = ("--model", model_at(tmp_path / "model", UNET), "--data", data, "--out", out)
    with pretend_gpu() as counts:
        assert cli(
            "adapt", *arguments, "--controls", "none", "training={steps: 2, side: 128}", "--json"
        ).json
    assert counts["conv2d"]
    on_both("predict", out, data / "images/0.tif", "--threshold", 0, *SMALL_TILES)


# Each item waits for the other, so they end only if two workers hold the one GPU at once.
SHARING = """
import os, pathlib, time
from sarforge_platform.ray import map

def meet(name):
    pathlib.Path(FOLDER, name).touch()
    while len(os.listdir(FOLDER)) < 2:
        time.sleep(0.1)
    return os.environ["CUDA_VISIBLE_DEVICES"]

class Unchecked(map._GpuWorker):
    def check(self):
        return None

map._GpuWorker, FOLDER = Unchecked, os.getcwd()
with map.mapper(local=False, gpus=0.5) as apply:
    print(map.workers_at_once("GPU"), *(gpu for _, gpu in apply(meet, ["a", "b"], str)))
"""


@pytest.mark.slow
def test_rays_workers_share_a_gpu_that_only_ray_believes_in(tmp_path):
    environment = os.environ | {"RAY_OVERRIDE_RESOURCES": '{"GPU": 1}'}
    environment.pop("CUDA_VISIBLE_DEVICES", None)
    command = [sys.executable, "-c", SHARING]
    said = subprocess.check_output(command, cwd=tmp_path, env=environment, text=True, timeout=300)
    assert said.split()[-3:] == ["1", "0", "0"]

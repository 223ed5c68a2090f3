"""Public objects survive a copy, a pickle and a spawned worker."""

import copy
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
import torch

import sarforge
from sarforge.data.preprocess import scene_of
from sarforge.errors import SarforgeError
from sarforge.io import ReadOptions, discover, open_scenes
from support.models import PYRAMID_VIT, tiny_model
from support.network_samples import CONFIGS, FOLDER, load_sample
from support.results import IMAGE, result_of
from support.shards import speckled_samples, write_shard_set

WAYS = {
    "copy": copy.copy,
    "deepcopy": copy.deepcopy,
    "pickle": lambda x: pickle.loads(pickle.dumps(x)),
}
NAMES = ["model", "backbone", "image", "scene", "channel", "array scene", "dataset"]


@pytest.fixture(scope="module")
def objects(tmp_path_factory):
    folder = tmp_path_factory.mktemp("copies")
    np.save(file := folder / "scene.npy", IMAGE)
    write_shard_set(folder / "shards", speckled_samples(4))
    model, (scene,) = tiny_model(PYRAMID_VIT), open_scenes(file, ReadOptions(pixels="intensity"))
    dataset = sarforge.ShardDataset(folder / "shards", 16)
    dataset.set_epoch(3)
    image = sarforge.read(file)
    things = [
        model,
        sarforge.backbone(model),
        image,
        scene,
        scene.only([1]),
        scene_of(image),
        dataset,
    ]
    return dict(zip(NAMES, things, strict=True))


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", NAMES)
def test_a_copy_of_a_used_object_gives_the_same(objects, name, way):
    expected = result_of(objects[name])
    np.testing.assert_array_equal(result_of(WAYS[way](objects[name])), expected)


@pytest.mark.parametrize(
    "name", [*CONFIGS, *(f"../adapted-v1/{n}" for n in ("chips", "dense", "quadtree"))]
)
def test_every_network_survives_a_pickle(name):
    model = load_sample(name) if name in CONFIGS else sarforge.load(FOLDER / name)
    image = IMAGE if model.network.config.channels > 1 else IMAGE[0]
    expected = model.embed(image)
    np.testing.assert_array_equal(WAYS["pickle"](model).embed(image), expected)


@pytest.mark.parametrize("way", WAYS)
def test_a_copied_dataset_still_tells_its_workers_the_epoch(objects, way):
    dataset = WAYS[way](objects["dataset"])
    loader = torch.utils.data.DataLoader(dataset, 4, num_workers=1, persistent_workers=True)
    first = next(iter(loader))["image"]
    dataset.set_epoch(4)
    assert not torch.equal(next(iter(loader))["image"], first)
    dataset.set_epoch(3)


def _kinds(error):
    return [error, *(kind for child in error.__subclasses__() for kind in _kinds(child))]


@pytest.mark.parametrize("way", WAYS)
def test_errors_and_plain_records_are_copied_whole(way, tmp_path):
    for kind in _kinds(SarforgeError):
        error = WAYS[way](kind("a.tif: is damaged."))
        assert (type(error), str(error)) == (kind, "a.tif: is damaged.")
    np.save(tmp_path / "a.npy", IMAGE)
    for record in (ReadOptions(nodata=0), discover(tmp_path), tiny_model().levels([IMAGE])[0]):
        assert WAYS[way](record) == record


@pytest.mark.slow
def test_a_spawned_worker_gives_the_same(objects):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        for name, found in zip(objects, pool.map(result_of, objects.values()), strict=True):
            np.testing.assert_allclose(found, result_of(objects[name]), atol=1e-4, err_msg=name)
        assert isinstance(pool.submit(sarforge.read, "no-such.tif").exception(), SarforgeError)

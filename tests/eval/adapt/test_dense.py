"""A model adapted to masks or heights is the probe's head, and an ordinary checkpoint."""

import numpy as np
import pytest
import rasterio
import torch

import sarforge
from sarforge.errors import DataError, StorageError
from sarforge.io.image import SarImage
from sarforge_eval.adapt import adapt
from sarforge_eval.datasets.scenes import Region
from sarforge_eval.probes.dense.features import FeatureStore
from sarforge_eval.probes.dense.task import DenseConfig, Task, fit_head
from support.labelled import UNET, VIT, evaluate, model_of, rows_of, save, speckled, write_scenes
from support.models import CONVNET

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
QUICK = {"steps": 40, "controls": "constant"}
DECODER = QUICK | {"head": "decoder"}


def scene_and_mask(rows, cols, seed=5, channels=1):
    mask = (np.add.outer(np.arange(rows) // 16, np.arange(cols) // 16) % 2).astype(np.uint8)
    power = (1 + 99.0 * mask) * np.arange(1, channels + 1)[:, None, None] ** 2
    return speckled(power, np.random.default_rng(seed)), mask


@pytest.fixture(scope="module")
def scenes(tmp_path_factory):
    return write_scenes(tmp_path_factory.mktemp("city") / "x-band-city", count=2)


def test_adapt_then_predict_maps_a_new_scene_and_a_crop_of_one_class(cli, scenes, tmp_path):
    model_of(CONVNET).save(tmp_path / "base")
    arguments = ["--model", tmp_path / "base", "--data", scenes, "--out", tmp_path / "mine"]
    done = cli("adapt", *arguments, "--classes", "ground,roof", "steps=40", "samples=1000")
    assert done.status == 0, done.stderr
    for words in ("by-area", "scratch", "random", "all 8,192 labelled pixels of 2 scenes"):
        assert words in done.stdout
    pixels, mask = scene_and_mask(50, 70)
    for name, window in (("whole", np.s_[:, :]), ("dark", np.s_[:16, :16])):
        source = save(tmp_path / f"{name}.npy", pixels[0][window])
        summary = cli("predict", "--model", tmp_path / "mine", source, "--out", tmp_path, "--json")
        assert summary.json["levels"][0]["source"] == "training"
        with rasterio.open(tmp_path / f"{name}.classes.tif") as classes:
            assert (classes.read(1) == mask[window]).mean() > 0.93
            assert classes.tags()["CLASS_1"] == "roof"
    assert "exists already" in cli("adapt", *arguments).error

    registry = ["--registry", tmp_path / "registry"]
    assert cli("models", "publish", tmp_path / "mine", "roofs", *registry).status == 0
    card = cli("models", "show", "roofs", *registry).stdout
    assert all(words in card for words in ("Held-out score", "| scratch |", "ground, roof"))


@pytest.mark.parametrize(
    ("network", "channels", "head"),
    [(VIT, 2, "decoder"), (UNET, 1, "linear"), (CONVNET | {"channels": 3}, 2, "decoder")],
    ids=["tiled vit", "phase", "wide"],
)
def test_the_saved_model_computes_what_the_probe_does(tmp_path, network, channels, head):
    model, (pixels, mask) = model_of(network), scene_and_mask(150, 45, channels=channels)
    for split in ("train", "test"):
        save(tmp_path / "data" / split / "images/a.npy", pixels)
        save(tmp_path / "data" / split / "masks/a.npy", mask)
    settings = {"steps": 4, "controls": "none", "level": 3.0}
    adapt(model, tmp_path / "data", tmp_path / "mine", head=head, **settings)
    mine, image = sarforge.load(tmp_path / "mine"), SarImage(pixels, "complex")

    config = DenseConfig(data="", **settings)
    task = Task(FeatureStore(model, 3.0), [Region(image, mask, image)], ("0", "1"), config)
    probe, found = fit_head(head, task), mine.predict(image)["probabilities"]
    assert 0.02 < found.argmax(0).mean() < 0.98
    assert (found.argmax(0) == probe(image)).mean() > 0.999
    np.testing.assert_allclose(mine.embed(image), model.embed(image, 3.0), atol=1e-5)
    for ours, theirs in zip(mine.features(image), model.features(image, 3.0), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-5)


def test_a_test_folder_is_scored_and_never_learned_from(tmp_path):
    for seed, split in enumerate(("train", "validation", "test")):
        write_scenes(tmp_path / split, count=1, seed=seed)
    first = adapt(model_of(CONVNET), tmp_path, samples=1000, **QUICK)
    assert "2 scenes" in first.labels and first.result.results[0]["f1"] > 0.9
    own = evaluate("segment", first.model, tmp_path, heads="own", controls="none")
    assert rows_of(own, "model", head="own")[0]["f1"] > 0.9
    assert (own.result.audit.labelled_seen, own.result.audit.test_seen) == (1, 0)

    np.save(mask := tmp_path / "test/masks/scene0.npy", 1 - np.load(mask))
    second = adapt(model_of(CONVNET), tmp_path, samples=1000, **QUICK)
    assert second.result.results[0]["f1"] < 0.1
    torch.testing.assert_close(*(done.model.network.state_dict() for done in (first, second)))
    with pytest.raises(DataError, match="is a test split"):
        adapt(model_of(CONVNET), tmp_path / "test")


def test_finetuning_changes_a_copy_of_the_backbone_and_can_be_adapted_again(scenes):
    model, (pixels, mask) = model_of(CONVNET), scene_and_mask(48, 48)
    before = model.embed(pixels, 3.0)
    done = adapt(model, scenes, task="heights", finetune=True, training={"steps": 5}, **QUICK)
    assert [row["head"] for row in done.result.results] == ["decoder", "finetuned decoder", None]
    assert np.array_equal(model.embed(pixels, 3.0), before)
    assert not np.allclose(done.model.embed(pixels, 3.0), before, atol=1e-5)
    assert np.median(np.abs(done.model.predict(pixels)["height_m"][0] - 20.0 * mask)) < 3

    again = adapt(done.model, scenes, **DECODER).model
    assert again.info.network["backbone"]["name"] == "convnet" and len(again.info.data) == 3
    np.testing.assert_allclose(again.embed(pixels, 3.0), done.model.embed(pixels, 3.0))


def test_a_quadtree_head_is_saved_in_the_checkpoint(scenes, tmp_path):
    quadtree = {"trees": 3, "samples": 200, "theta": 0.9, "psi": 0.8}
    settings = QUICK | {"steps": 2, "quadtree": quadtree}
    done = adapt(model_of(CONVNET), scenes, tmp_path / "mine", head="quadtree", **settings)
    assert done.result.results[1]["head"] == "quadtree" and done.result.results[1]["f1"] > 0.9
    pixels, mask = scene_and_mask(50, 70)
    found = sarforge.load(tmp_path / "mine").predict(pixels)["probabilities"]
    assert (found.argmax(0) == mask).mean() > 0.95


def test_a_few_patches_in_one_corner_are_split_by_shape(tmp_path):
    pixels, mask = scene_and_mask(160, 160)
    labels = np.full(mask.shape, 255, np.uint8)
    for row, col in ((4, 4), (20, 20), (4, 20)):
        labels[row : row + 8, col : col + 8] = mask[row, col]
    save(tmp_path / "images/a.npy", pixels)
    save(tmp_path / "masks/a.npy", labels)
    done = adapt(model_of(CONVNET), tmp_path, **QUICK)
    assert (done.result.protocol, done.result.details["test_pixels"]) == ("by-shape", 64 + 32)
    assert "all 192 labelled pixels" in done.labels


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--classes", "0=ground,1=roof,2=ship"], "'ship' has 0 labelled pixels"),
        (["--unlabelled", "0"], "one class"),
        (["--head", "knn"], "masks have no 'knn' head"),
        (["--crop", "32"], "--crop: does not apply"),
        (["--level", "own"], "one level"),
        (["--task", "heights", "--head", "quadtree"], "maps classes"),
        (["--head", "auto", "--finetune"], "needs a frozen network"),
        (["--join", "concat"], "--join: does not apply"),
        (["step=3"], "Did you mean 'steps'"),
    ],
)
def test_a_mistake_is_named_and_leaves_nothing(cli, scenes, tmp_path, flags, message):
    model_of(CONVNET).save(tmp_path / "base")
    arguments = ["--model", tmp_path / "base", "--data", scenes, "--out", tmp_path / "mine"]
    assert message in cli("adapt", *arguments, *flags).error
    assert not (tmp_path / "mine").exists()


def test_a_disk_that_fills_leaves_no_half_checkpoint(scenes, tmp_path, monkeypatch):
    write = sarforge.storage.write_bytes

    def until_full(uri, content):
        if uri.endswith("README.md"):
            raise StorageError("No space left on device")
        write(uri, content)

    monkeypatch.setattr(sarforge.storage, "write_bytes", until_full)
    with pytest.raises(StorageError):
        adapt(model_of(CONVNET), scenes, tmp_path, head="linear", steps=1, controls="none")
    assert not list(tmp_path.iterdir())

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy
from sklearn.ensemble import RandomForestClassifier

import sarforge
from sarforge.errors import ConfigError, DataError, ModelError
from sarforge.io.image import SarImage, as_image
from sarforge.quadtree.config import QuadtreeConfig
from sarforge.quadtree.forest import Forest
from sarforge.quadtree.refiner import sha256_of
from sarforge.quadtree.saved import encode_refiner, read_refiner
from sarforge_eval.datasets.scenes import Region
from sarforge_eval.probes.quadtree.fit import fit_refiner
from support.labelled import UNET, VIT, speckled
from support.models import CONVNET, tiny_model

SAMPLE = Path(__file__).parents[2] / "formats/refiner-v1"
QUICK = QuadtreeConfig(trees=4, samples=300, theta=0.9, psi=0.8)
LANET = {"name": "lanet", "width": 8, "stages": 2, "channels": 2}


def region_of(rows=64, cols=96, seed=0, reflectivity=((1,), (8,))):
    """Diagonal bands of two classes, with a reflectivity for each class and channel."""
    labels = (np.add.outer(np.arange(rows), np.arange(cols)) // 48 % 2).astype(np.uint8)
    power = np.array(reflectivity, float)[labels].transpose(2, 0, 1)
    image = SarImage(speckled(power, np.random.default_rng(seed)), "complex")
    return Region(image, labels, image)


def accuracy(refiner, model, region):
    return (refiner.predict(model, region.image).argmax(0) == region.labels).mean()


@pytest.fixture(scope="module")
def fitted():
    model = tiny_model()
    return model, fit_refiner(model, [region_of()], ("dark", "bright"), 1.0, QUICK)


def test_a_forest_gives_the_chances_that_scikit_learn_does():
    rng = np.random.default_rng(0)
    # Values one float32 step apart, whose midpoints float32 cannot hold.
    sites = (1024 + rng.integers(40, size=(1500, 6)) * 2.0**-13).astype(np.float32)
    grown = RandomForestClassifier(5, min_samples_leaf=2, random_state=0)
    grown.fit(sites[:500], rng.integers(3, size=500), rng.random(500))
    forest = Forest.of_trees([tree.tree_ for tree in grown.estimators_])
    np.testing.assert_allclose(forest(sites), grown.predict_proba(sites), atol=1e-6)


@pytest.mark.parametrize("network", [CONVNET, VIT, UNET, LANET], ids=lambda n: n["name"])
def test_it_maps_an_image_of_any_size_on_any_frozen_network(network):
    model = tiny_model(network)
    refiner = fit_refiner(model, [region_of()], ("dark", "bright"), 1.0, QUICK)
    # One speckled pixel, at a contrast of 8, is right 83% of the time at best.
    assert accuracy(refiner, model, region_of(45, 151, seed=1)) > 0.9
    for shape in ((1, 1), (3, 70)):
        chances = refiner.predict(model, np.ones(shape))
        np.testing.assert_allclose(chances.sum(0), np.ones(shape), atol=1e-4)


@pytest.mark.parametrize("network", [CONVNET, LANET], ids=lambda n: n["name"])
def test_a_stack_tells_classes_that_differ_only_in_when_they_are_bright(network):
    model, seasons = tiny_model(network), ((8, 8, 1, 1, 3, 3), (1, 1, 8, 8, 3, 3))
    refiner = fit_refiner(model, [region_of(reflectivity=seasons)], ("early", "late"), 1.0, QUICK)
    assert accuracy(refiner, model, region_of(seed=1, reflectivity=seasons)) > 0.95


def test_tiles_leave_no_seam_and_nodata_stays_nodata(fitted):
    model, refiner = fitted
    region = region_of(40, 700, seed=1)
    region.image.data[:, :, :10] = np.nan
    chances = refiner.predict(model, region.image)
    assert np.isnan(chances[..., :10]).all() and np.isfinite(chances[..., 10:]).all()
    assert (chances.argmax(0) == region.labels)[:, 300:450].mean() > 0.9


def test_a_class_without_labels_is_never_predicted(fitted):
    model, region = fitted[0], region_of()
    spaced = Region(region.image, 2 * region.labels, region.image)
    refiner = fit_refiner(model, [spaced], ("dark", "absent", "bright"), 1.0, QUICK)
    assert accuracy(refiner, model, spaced) > 0.9
    assert not refiner.predict(model, region.image)[1].any()
    lone = fit_refiner(model, [region.only(region.labels == 1)], "ab", 1.0, QuadtreeConfig(trees=1))
    assert (lone.predict(model, region.image)[1] == 1).all()


def test_validation_labels_decide_how_much_is_smoothed(fitted):
    model, rng = fitted[0], np.random.default_rng(0)

    def chosen(labels, contrast):
        images = (as_image(speckled(1.0 + contrast * labels, rng)) for _ in range(2))
        train, validation = (Region(image, labels, image) for image in images)
        config = QuadtreeConfig(trees=4, samples=500)
        return fit_refiner(model, [train], "ab", 1.0, config, [validation]).info

    fields, specks = (
        chosen(region_of().labels, 1),
        chosen(rng.integers(2, size=(64, 64), dtype="u1"), 30),
    )
    assert max(fields.theta, fields.psi) >= 0.95
    assert max(specks.theta, specks.psi) <= 0.8


def test_wrong_models_images_and_settings_are_refused(fitted):
    model, refiner = fitted
    with pytest.raises(ModelError, match="another model"):
        refiner.predict(tiny_model(seed=1), np.ones((8, 8)))
    with pytest.raises(DataError, match="has 2 channels"):
        refiner.predict(model, np.ones((2, 8, 8)))
    named = replace(refiner, info=refiner.info.model_copy(update={"polarisations": ("VV",)}))
    with pytest.raises(DataError, match=r"\(VH\).*trained on VV"):
        named.predict(model, SarImage(np.ones((1, 8, 8)), polarisations=("VH",)))
    with pytest.raises(ConfigError, match=r"quadtree\.psi"):
        fit_refiner(model, [region_of()], "ab", 1.0, QuadtreeConfig(psi=0.4))


def test_a_saved_refiner_gives_the_same_map(fitted, tmp_path):
    (model, refiner), image = fitted, region_of(seed=1).image
    (tmp_path / "r").write_bytes(encode_refiner(refiner))
    again = read_refiner(tmp_path / "r")
    np.testing.assert_array_equal(again.predict(model, image), refiner.predict(model, image))


def test_format_1_still_opens_and_gives_the_map_it_gave():
    refiner, model = read_refiner(SAMPLE / "refiner.safetensors"), sarforge.load(SAMPLE / "model")
    assert refiner.info.classes == ("dark", "bright")
    chances = refiner.predict(model, np.load(SAMPLE / "image.npy"))
    assert np.abs(chances - np.load(SAMPLE / "probabilities.npy")).mean() < 1e-3


def test_format_2_still_opens_and_gives_the_map_it_gave():
    folder, model = SAMPLE.with_name("refiner-v2"), sarforge.load(SAMPLE / "model")
    then, refiner = np.load(folder / "outputs.npz"), read_refiner(folder / "refiner.safetensors")
    assert refiner.info.format_version == 2
    assert np.abs(refiner.predict(model, then["image"]) - then["probabilities"]).mean() < 1e-3


def first_set(value):
    def change(array):
        array.flat[0] = value
        return array

    return change


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("children", first_set(0), "no later node"),
        ("children", first_set(10**6), "no later node"),
        ("children", lambda a: a[:-1], "children is int32 of shape"),
        ("children", lambda a: a.astype(np.int64), "children is int64"),
        ("feature", first_set(999), "reads no feature"),
        ("feature", first_set(-2), "reads no feature"),
        ("roots", first_set(-1), "root is no node"),
        ("roots", lambda a: a[:0], "roots is int32 of shape"),
        ("threshold", first_set(np.nan), "not finite"),
        ("chances", first_set(np.nan), "chance"),
        ("chances", lambda a: np.pad(a, ((0, 0), (0, 1))), "other classes"),
        ("chances", lambda a: None, "lacks 'level1/chances'"),
    ],
)
def test_unsound_nodes_are_refused_even_with_a_right_checksum(name, change, message, tmp_path):
    arrays = safetensors.numpy.load_file(SAMPLE / "refiner.safetensors")
    info = json.loads(arrays.pop("info.json").tobytes())
    if (changed := change(arrays.pop(f"level1/{name}").copy())) is not None:
        arrays[f"level1/{name}"] = changed
    record = json.dumps(info | {"forests_sha256": sha256_of(arrays)}).encode()
    safetensors.numpy.save_file(arrays | {"info.json": np.frombuffer(record, "u1")}, tmp_path / "r")
    with pytest.raises(ModelError, match=message):
        read_refiner(tmp_path / "r")


def test_damaged_foreign_and_newer_files_are_named(tmp_path):
    content = (SAMPLE / "refiner.safetensors").read_bytes()
    middle = len(content) * 2 // 3
    for changed, message in (
        (content[:-9], "damaged"),
        (b"", "damaged"),
        (content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :], "checksum"),
        ((SAMPLE / "model/model.safetensors").read_bytes(), "not a refiner"),
        (content.replace(b'"format_version":1', b'"format_version":9'), "Upgrade"),
    ):
        (tmp_path / "bad").write_bytes(changed)
        with pytest.raises(ModelError, match=f"bad: .*{message}"):
            read_refiner(tmp_path / "bad")

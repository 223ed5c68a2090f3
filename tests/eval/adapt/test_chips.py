"""A model adapted to classes of chips gives the probe's own answers through `predict`."""

import csv
from pathlib import Path

import numpy as np
import pytest

import sarforge
from sarforge.errors import ConfigError, DataError, ModelError
from sarforge_eval.adapt import adapt
from support.labelled import VIT, evaluate, model_of, rows_of, save, speckled, write_chips
from support.models import CONVNET, PYRAMID_VIT


@pytest.fixture(scope="module")
def hard_chips(tmp_path_factory):
    """The classes overlap, so scores agree only if the answers do. Each has a size of its own."""
    root, rng = tmp_path_factory.mktemp("chips"), np.random.default_rng(0)
    for split in ("train", "test"):
        for label, name in enumerate(("=boat", "car, red", "tank")):
            for index in range(10):
                power = np.full((24 + 5 * label,) * 2, np.exp(label + 0.8 * rng.normal()))
                save(root / split / name / f"{index}.npy", speckled(power, rng))
    return root


def predicted_rows(cli, model, source, out):
    (file,) = cli("predict", "--model", model, source, "--out", out, "--local", "--json").json[
        "files"
    ]
    with Path(file).open(encoding="utf-8-sig", newline="") as text:
        return list(csv.DictReader(text))


@pytest.mark.parametrize(
    ("probe", "options", "settings"),
    [
        ("linear", {}, {}),
        ("knn", {"head": "knn"}, {"shots": 4}),
        ("knn", {"head": "knn"}, {"k": 5}),
        ("finetune", {"finetune": True}, {"training": {"steps": 12}, "crop": "native"}),
    ],
    ids=["linear", "1-NN from 4 shots", "5-NN", "finetuned on several sizes"],
)
def test_predict_gives_the_probes_confusion_matrix(
    cli, hard_chips, tmp_path, probe, options, settings
):
    model, settings = model_of(VIT), settings | {"controls": "none"}
    adapt(model, hard_chips, tmp_path / "mine", **options, **settings)
    probed = evaluate(probe, model, hard_chips, **{"shots": "all", "draws": 1} | settings)
    (expected,) = rows_of(probed, "model")
    assert 34 < expected["top1"] < 100

    rows = predicted_rows(cli, tmp_path / "mine", hard_chips / "test", tmp_path / "out")
    assert [*rows[0]] == ["path", "class", "p_=boat", "p_car, red", "p_tank", "level"]
    classes, confusion = ["=boat", "car, red", "tank"], np.zeros((3, 3), int)
    for row in rows:
        found = ["'=boat", *classes[1:]].index(row["class"])
        confusion[classes.index(Path(row["path"]).parent.name), found] += 1
        shares = [float(row[f"p_{name}"]) for name in classes]
        assert np.argmax(shares) == found and sum(shares) == pytest.approx(1, abs=1e-4)
    assert confusion.tolist() == expected["confusion"]
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["predictions.csv"]


def test_class_folders_are_scored_on_a_third_and_then_all_learned(cli, tmp_path):
    chips = write_chips(tmp_path / "chips", classes=("bright", "dark"))
    model_of(CONVNET).save(tmp_path / "base")
    arguments = ["--model", tmp_path / "base", "--data", chips, "--out", tmp_path / "mine"]
    done = cli("adapt", *arguments, "--head", "knn", "--json").json
    assert (done["details"]["labelled_chips"], done["details"]["test_chips"]) == (8, 4)
    assert {"model", "pca", "random", "clutter"} <= {row["features"] for row in done["results"]}
    mine = sarforge.load(tmp_path / "mine")
    assert mine.info.network["known"] == mine.info.data[-1].samples == 12
    dark = sarforge.read(chips / "dark/chip0.npy")
    assert mine.predict(dark)["class_probabilities"].argmax() == mine.info.classes.index("dark")


def test_what_is_no_chip_of_this_model_is_refused(hard_chips, tmp_path):
    mine = adapt(model_of(CONVNET), hard_chips, controls="none").model
    for side, message in ((16, "central 24×24"), (300, "Cut the scene into chips")):
        with pytest.raises(DataError, match=message):
            mine.classify([speckled(np.ones((side, side)), np.random.default_rng(0))])
    with pytest.raises(ModelError, match="does not classify"):
        model_of(CONVNET).classify([np.ones((24, 24))])
    write_chips(tmp_path, count=1)
    with pytest.raises(DataError, match="has one chip"):
        adapt(model_of(CONVNET), tmp_path)


def test_the_order_of_a_chips_dates_is_kept_unless_they_are_averaged(tmp_path):
    rng, changes = np.random.default_rng(0), {"drained": (1, 100), "flooded": (100, 1)}

    def chip(powers):
        return np.abs(speckled(np.multiply.outer(powers, np.ones((24, 24))), rng))

    for name, powers in changes.items():
        for index in range(9):
            save(tmp_path / "chips" / name / f"{index}.npy", chip(powers))
    settings = {"controls": "random", "level": 3.0}
    done = adapt(model_of(CONVNET), tmp_path / "chips", tmp_path / "mine", **settings)
    assert done.result.results[0]["top1"] == 100
    found = sarforge.load(tmp_path / "mine").classify([*map(chip, changes.values())])
    assert found.argmax(1).tolist() == [0, 1] and found.max(1).min() > 0.7

    averaged = adapt(model_of(CONVNET), tmp_path / "chips", join="mean", **settings).model
    np.testing.assert_allclose(*averaged.classify([one := chip((1, 100)), one[::-1]]), atol=1e-5)
    with pytest.raises(ConfigError, match="needs a frozen network"):
        adapt(model_of(CONVNET), tmp_path / "chips", join="concat", finetune=True)


def test_the_chosen_head_is_the_one_that_is_scored_and_saved(hard_chips):
    done = adapt(model_of(VIT), hard_chips, head="auto", controls="none")
    choice = done.result.details["choice"]
    scores = {trial["head"]: trial["score"] for trial in choice["trials"]}
    assert scores[choice["head"]] == max(scores.values()) > min(scores.values())
    files = sorted((hard_chips / "test").glob("*/*.npy"))
    found = done.model.classify([*map(sarforge.read, files)]).argmax(1)
    right = np.mean(np.array(done.result.classes)[found] == [file.parent.name for file in files])
    assert 100 * right == pytest.approx(done.result.results[0]["top1"])


@pytest.mark.parametrize("extent", [2.0, 0.0])
def test_a_size_feature_warns_of_chips_of_another_size(tmp_path, caplog, extent):
    chips = write_chips(tmp_path, count=3, classes=("bright", "dark"), side=32)
    mine = adapt(model_of(PYRAMID_VIT | {"extent": extent}), chips, controls="none").model
    for side, is_other in ((34, False), (48, True)):
        mine.classify([speckled(np.ones((side, side)), np.random.default_rng(0))])
        assert ("the labelled ones are 32" in caplog.text) == bool(is_other and extent)

import json

import numpy as np
import pytest
import torch

from sarforge_eval.probes.chips.features import normalised
from sarforge_eval.probes.chips.knn import vote
from sarforge_eval.probes.chips.supervised import _Tuned
from support.labelled import (
    CLASSES,
    UNET,
    VIT,
    evaluate,
    model_of,
    rows_of,
    write_chips,
    write_split_chips,
)
from support.models import CONVNET, tiny_model


@pytest.fixture(scope="module")
def chips(tmp_path_factory):
    return write_split_chips(tmp_path_factory.mktemp("chips"))


@pytest.fixture(scope="module")
def saved_model(tmp_path_factory):
    model_of(CONVNET).save(folder := tmp_path_factory.mktemp("net"))
    return folder


@pytest.mark.parametrize("k", [1, 5, 100])
def test_neighbours_vote_with_exponential_weights(k):
    rng = np.random.default_rng(0)
    queries, known = normalised(rng.normal(size=(60, 3))), normalised(rng.normal(size=(40, 3)))
    labels, expected = np.arange(40) % 4, []
    for query in queries:
        votes = np.zeros(4)
        for cosine, label in sorted(zip(known @ query, labels, strict=True))[-k:]:
            votes[label] += np.exp(cosine / 0.07)
        expected.append(votes.argmax())
    assert vote(queries, known, labels, k).tolist() == expected


def test_knn_prints_the_documented_json(cli, chips, saved_model):
    found = cli("eval", "knn", "--model", saved_model, "--data", chips, "--shots", 2, "--json").json
    rows = {row["features"]: row for row in found["results"]}
    assert list(rows) == ["model", "pca", "random", "clutter", "statistics"]
    assert all((row["shots"], row["k"]) == (2, 1) for row in rows.values())
    assert found["protocol"] == "train-test" and found["classes"] == list(CLASSES)
    assert (rows["pca"]["top1"], rows["pca"]["std"]) == (100, 0)
    assert rows["pca"]["confusion"] == (20 * 6 * np.eye(3)).tolist()
    assert rows["model"]["top1"] > 90 and rows["clutter"]["top1"] < 55


@pytest.mark.slow
def test_the_pca_control_gives_its_known_score_on_mstar(cli, real_data, saved_model):
    arguments = ["--data", real_data / "mstar/soc", "--shots", 10, "--controls", "pca", "--json"]
    found = cli("eval", "knn", "--model", saved_model, *arguments).json
    assert (found["protocol"], found["crop"]) == ("mstar-soc", 64)
    assert found["details"] == {"labelled_chips": 2746, "test_chips": 2425, "level": 37.5}
    assert found["results"][1]["top1"] == pytest.approx(60, abs=2)


def test_a_pool_is_scored_on_the_chips_not_drawn_and_draws_are_saved(tmp_path):
    pool, model = write_chips(tmp_path), model_of(CONVNET)
    outcome = evaluate("knn", model, pool, draws=3, controls=[])
    scored = {row["shots"]: np.sum(row["confusion"]) for row in outcome.result.results}
    assert scored == {shots: 3 * 3 * (6 - shots) for shots in (1, 2, 5)}
    draws = json.loads(outcome.files["draws.json"])["draws"]
    assert len(set(draws[0]["dark"])) == 5 and draws[0] != draws[1]
    assert all((pool / name).parent.name == "dark" for name in draws[0]["dark"])
    fewer = json.loads(evaluate("knn", model, pool, shots=2, controls=[]).files["draws.json"])
    assert fewer["draws"][1]["dark"] == draws[1]["dark"][:2]


def test_too_few_chips_name_the_class(cli, chips, saved_model):
    error = cli("eval", "linear", "--model", saved_model, "--data", chips, "--shots", 7).error
    assert "'bright' has 6 chips" in error and "--shots 6" in error


@pytest.mark.parametrize("network", [VIT, UNET], ids=["vit", "unet"])
@pytest.mark.parametrize("probe", ["linear", "finetune"])
def test_trained_probes_learn_and_leave_the_model_alone(chips, network, probe):
    model = model_of(network)
    before = {name: w.clone() for name, w in model.network.state_dict().items()}
    settings = {"shots": 3, "draws": 1, "crop": 32, "training": {"steps": 50}, "controls": "none"}
    assert rows_of(evaluate(probe, model, chips, **settings), "model")[0]["top1"] > 90
    assert all(torch.equal(w, before[name]) for name, w in model.network.state_dict().items())


def test_fine_tuning_starts_from_the_frozen_embedding_and_keeps_its_whitening():
    model = tiny_model({"name": "vit", "width": 8, "depth": 1, "heads": 2, "whitening": 0.1})
    pixels = torch.rand(4, 1, 16, 16)
    body = _Tuned(model, pixels, classes=3).train().body
    torch.testing.assert_close(body.embed(pixels), model.network.embed(pixels), atol=1e-4, rtol=0)
    torch.testing.assert_close(body.state_dict(), model.network.state_dict())


def test_the_resnet_control_is_scored_on_the_same_draws(chips):
    settings = {"shots": 1, "draws": 1, "crop": 16, "training": {"steps": 1}}
    outcome = evaluate("knn", model_of(CONVNET), chips, controls="resnet34", **settings)
    assert np.sum(rows_of(outcome, "resnet34", shots=1)[0]["confusion"], 1).tolist() == [6, 6, 6]

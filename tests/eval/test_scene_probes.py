import io

import numpy as np
import pytest

from sarforge.errors import DataError, ModelError
from support.labelled import UNET, VIT, evaluate, model_of, rows_of, save, speckled, write_scenes


def test_despeckling_scores_reward_a_mean_and_punish_copying(tmp_path):
    """A residual U-Net whose last layer is zero returns its input."""
    model = model_of(UNET)
    for weights in model.network.output.parameters():
        weights.zero_()
    copying = evaluate("despeckle", model, write_scenes(tmp_path, count=1))
    own, boxcar, raw = (rows_of(copying, kind)[0] for kind in ("model", "boxcar", "speckled"))
    assert boxcar["held_out_nll"] < 0.5 < own["held_out_nll"]
    assert boxcar["psnr_db"] > raw["psnr_db"] + 1 and boxcar["looks"] > 5 * raw["looks"]


def test_the_boxcar_gives_its_known_likelihood_on_terrasarx(real_data):
    scene = real_data / "scenes/terrasarx/spotlight.npy"
    outcome = evaluate("despeckle", model_of(UNET), scene, controls="boxcar", side=1024)
    assert rows_of(outcome, "boxcar")[0]["held_out_nll"] == pytest.approx(0.472, abs=0.003)


def test_despeckling_needs_phase_and_a_model_that_can(tmp_path):
    with pytest.raises(ModelError, match="cannot despeckle"):
        evaluate("despeckle", model_of(VIT), write_scenes(tmp_path, count=1))
    with pytest.raises(DataError, match="complex"):
        evaluate("despeckle", model_of(UNET), save(tmp_path / "a.npy", np.ones((40, 40))))


def test_an_amplitude_model_is_scored_on_multilook_images_against_their_truth(tmp_path):
    """With a last layer of zero, the model returns its input."""
    model = model_of({"name": "despeckler", "input": "amplitude", "width": 2, "levels": 2})
    for weights in model.network.output.parameters():
        weights.zero_()
    truth = np.kron([[1.0, 9], [9, 1]], np.ones((48, 48)))
    intensity = truth * np.random.default_rng(0).gamma(4, 1 / 4, truth.shape)
    image = save(tmp_path / "images/a.npy", 100 * np.sqrt(intensity))
    assert evaluate("despeckle", model, image).result.metric == "looks"
    save(tmp_path / "reflectivity/a.npy", 1e4 * truth)
    outcome = evaluate("despeckle", model, tmp_path)
    own, lee, raw = (rows_of(outcome, kind)[0] for kind in ("model", "lee", "speckled"))
    assert outcome.result.metric == "psnr_db" and "held_out_nll" not in own | lee
    assert own["psnr_db"] == pytest.approx(raw["psnr_db"], abs=0.05)
    assert lee["psnr_db"] > raw["psnr_db"] + 5 and lee["mean_gain"] == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("query", ["point", "chip"])
def test_similarity_search_finds_the_other_bright_squares(tmp_path, query):
    squares, reflectivity = [(24, 24), (24, 120), (72, 72)], np.ones((96, 160))
    for row, col in squares:
        reflectivity[row - 8 : row + 8, col - 8 : col + 8] = 300
    scene, another_look = (speckled(reflectivity, np.random.default_rng(s)) for s in (0, 1))
    chip = save(tmp_path / "chip.npy", another_look[:48, :48])
    asked = {"point": "24,24"} if query == "point" else {"chip": str(chip)}
    outcome = evaluate("similarity", model_of(UNET), save(tmp_path / "s.npy", scene), **asked)
    best = np.array([(row["row"], row["col"]) for row in outcome.result.results[:3]])
    assert all(np.abs(best - square).max(1).min() <= 8 for square in squares)
    similarity = np.load(io.BytesIO(outcome.files["similarity.npy"]))
    assert similarity.shape == scene.shape and similarity[72, 72] > 0.8 > similarity[72, 130]
    with pytest.raises(DataError, match="outside"):
        evaluate("similarity", model_of(UNET), tmp_path / "s.npy", point=[96, 0])

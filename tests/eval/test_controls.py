"""The controls that need no SAR model, the few-pixel protocol, and paired differences."""

import huggingface_hub.constants
import numpy as np
import pytest
import torch

from sarforge.errors import ConfigError, DataError
from sarforge_eval.datasets.scenes import SceneOptions, load_scenes
from sarforge_eval.probes import controls
from sarforge_eval.probes.dense.sparse import draw_pixels
from sarforge_eval.results import summarise, with_differences
from support.labelled import evaluate, rows_of, write_scenes, write_split_chips
from support.models import tiny_model


@pytest.fixture
def scenes(tmp_path):
    write_scenes(tmp_path / "scenes")
    return tmp_path / "scenes"


@pytest.fixture
def stand_in(monkeypatch):
    monkeypatch.setenv(controls.IMAGENET_VARIABLE, "timm:test_resnet:random")
    monkeypatch.setenv(controls.DINOV2_VARIABLE, "timm:test_vit:random")


@pytest.fixture
def no_weights(monkeypatch, tmp_path):
    monkeypatch.delenv(controls.IMAGENET_VARIABLE)
    monkeypatch.delenv(controls.DINOV2_VARIABLE)
    monkeypatch.setattr(controls, "find_spec", lambda _: None)
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path / "hub"))
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", True)


def test_pixel_statistics_are_the_local_mean_and_deviation():
    torch.manual_seed(0)
    statistics = controls.pixel_statistics(3 + 2 * torch.randn(1, 128, 128))
    assert len(statistics) == 10
    assert statistics[8:, 64, 64].tolist() == pytest.approx([3, 2], abs=0.1)


def test_drawn_pixels_are_distinct_training_pixels_of_their_class(scenes):
    loaded = load_scenes(SceneOptions(data=str(scenes)), "mask")
    drawn = draw_pixels(loaded, 50, 3, seed=0)
    assert drawn.shape == (3, 50, 2, 4)
    assert all(loaded.train[i].labels[r, c] == label for i, r, c, label in drawn.reshape(-1, 4))
    assert all(len(np.unique(draw.reshape(-1, 4), axis=0)) == 100 for draw in drawn)
    assert not np.array_equal(drawn[0], drawn[1])
    with pytest.raises(DataError, match="too few"):
        draw_pixels(loaded, 10**6, 1, seed=0)


def test_a_few_pixels_and_their_statistics_find_bright_blocks(scenes):
    outcome = evaluate("sparse", tiny_model(), scenes, draws=3)
    (ours,), (theirs,) = (rows_of(outcome, kind, shots=100) for kind in ("model", "statistics"))
    assert theirs["f1_macro"] > 0.9
    assert theirs["difference"] == pytest.approx(ours["f1_macro"] - theirs["f1_macro"])


def test_the_command_prints_scores_and_paired_differences(scenes, cli, tmp_path):
    tiny_model().save(tmp_path / "m")
    text = cli("eval", "sparse", "--model", tmp_path / "m", "--data", scenes, "--shots", 5).stdout
    assert "5 labels" in text and "m − statistics" in text


def test_a_paired_spread_leaves_out_what_the_draws_share():
    def row(kind, scores, shots=10):
        return {"features": kind, "shots": shots} | summarise([{"f1": s} for s in scores], "f1")

    rows = [row("model", [0.5, 0.9]), row("model", [0, 0], 1), row("pca", [0.4, 0.8])]
    control = with_differences(rows)[-1]
    assert control["std"] > 0.2
    assert (control["difference"], control["difference_std"]) == pytest.approx((0.1, 0))


@pytest.mark.usefixtures("stand_in")
def test_public_controls_join_every_kind_of_probe_where_they_are_at_hand(scenes, tmp_path):
    write_split_chips(tmp_path / "chips")
    quick = {"heads": "linear", "fractions": 1, "steps": 2}
    for kind, data, settings in (
        ("knn", tmp_path / "chips", {"shots": 2}),
        ("sparse", scenes, {"shots": 5, "draws": 2}),
        ("height", scenes, quick),
    ):
        outcome = evaluate(kind, tiny_model(), data, **settings)
        for control in ("imagenet", "dinov2", "statistics"):
            (row,) = rows_of(outcome, control)
            assert np.isfinite(row["difference"])


@pytest.mark.usefixtures("no_weights")
def test_asking_for_imagenet_without_its_weights_says_how_to_get_them(scenes):
    with pytest.raises(ConfigError, match=r"hf download.*SARFORGE_IMAGENET"):
        evaluate("sparse", tiny_model(), scenes, controls="imagenet")


@pytest.mark.usefixtures("no_weights")
def test_default_controls_download_nothing_and_say_what_is_missing(scenes, monkeypatch, caplog):
    monkeypatch.setattr(huggingface_hub, "hf_hub_url", lambda *_, **__: pytest.fail("went online"))
    controls._say_how_to_get.cache_clear()
    with caplog.at_level("INFO", "sarforge_eval"):
        outcome = evaluate("sparse", tiny_model(), scenes, shots=5, draws=1)
    assert {row["features"] for row in outcome.result.results} == {"model", "statistics", "random"}
    assert "models pull hf:facebook/dinov2-small" in caplog.text


def test_joined_groups_of_features_share_the_norm_equally():
    factors = controls.equal_shares([1536, 10])
    assert (factors[:1536] ** 2).sum() == pytest.approx((factors[1536:] ** 2).sum())
    assert (factors**2).mean() == pytest.approx(1)

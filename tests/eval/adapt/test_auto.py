"""The default head: what it learns, what it withstands, and where it says not to trust it."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy.ndimage import gaussian_filter
from sklearn.linear_model import LogisticRegression

import sarforge
from sarforge.io.image import SarImage
from sarforge.models.info import Teacher
from sarforge.nets.heads.pixels import PixelHead, PixelHeadConfig
from sarforge.nets.layers.statistics import local_statistics
from sarforge_eval.adapt import adapt
from sarforge_eval.adapt.auto import choice
from sarforge_eval.adapt.auto.folds import assign_folds
from sarforge_eval.adapt.auto.regression import fit_layers
from sarforge_eval.adapt.auto.samples import draw_samples
from sarforge_eval.adapt.auto.weather import Weather
from sarforge_eval.datasets.scenes import Region
from support.labelled import model_of, save
from support.models import CONVNET

LAND_DB, WATER_DB = np.array([-8.0, -15.0]), np.array([-22.0, -22.0])
"""VV and VH. On calm water VV has twice the contrast, so a head leans on it unless told not to."""


def looks(decibels, rng):
    return np.sqrt(10 ** (decibels / 10) * rng.gamma(4, 0.25, decibels.shape)).astype(np.float32)


def lakes(rng, water_db=WATER_DB, side=96):
    mask = gaussian_filter(rng.normal(size=(side, side)), 8) > 0
    return looks(np.where(mask, water_db[:, None, None], LAND_DB[:, None, None]), rng), mask


def write(folder, scenes, layer="masks"):
    for name, (pixels, labels) in scenes.items():
        save(folder / f"images/{name}.npy", pixels)
        labels = labels.astype(np.uint8 if layer == "masks" else np.float32)
        save(folder / f"{layer}/{name}.npy", labels)


def iou(found, truth):
    return (found & truth).sum() / (found | truth).sum()


def region(labels):
    image = SarImage(np.ones((1, *labels.shape), np.float32), "amplitude")
    return Region(image, labels.astype(np.uint8), image)


@pytest.fixture(scope="module")
def flood(tmp_path_factory):
    """Learned from calm water, and scored on a calm, a dry and a windy scene."""
    root, rng = tmp_path_factory.mktemp("flood"), np.random.default_rng(0)
    write(root / "data/train", {name: lakes(rng) for name in "abc"})
    tests = {"calm": lakes(rng), "<windy>": lakes(rng, np.array([-10.0, -22.0]))}
    tests["dry"] = lakes(rng, LAND_DB)[0], np.zeros((96, 96))
    write(root / "data/test", tests)
    origin = {"public_weights": "timm:x", "credit": "MIT", "teachers": (Teacher(name="hf:a/b"),)}
    settings = {"controls": "statistics", "samples": 3000, "level": 0.2}
    return adapt(model_of(CONVNET, **origin), root / "data", root / "mine", **settings), root, tests


def test_wind_that_no_labelled_scene_has_fools_the_simple_choice_alone(flood):
    scenes = {row["scene"]: row for row in flood[0].result.details["scenes"]}
    calm, windy = scenes["calm.npy"], scenes["<windy>.npy"]
    assert calm["iou"] > max(0.93, calm["statistics"] - 0.02)
    assert windy["iou"] > 0.8 and windy["statistics"] < 0.5
    assert scenes["dry.npy"]["iou"] is None and scenes["dry.npy"]["accuracy"] > 0.95


def test_the_saved_model_gives_the_reported_score_and_withstands_a_gain(flood):
    done, root, tests = flood
    mine, (pixels, mask) = sarforge.load(root / "mine"), tests["calm"]
    (calm,) = (row for row in done.result.details["scenes"] if row["scene"] == "calm.npy")
    maps = mine.predict(pixels)
    assert iou(maps["probabilities"][1] > 0.5, mask) == pytest.approx(calm["iou"], abs=2e-3)
    assert (maps["unfamiliar"] > 1).mean() == pytest.approx(calm["unfamiliar"], abs=5e-3)
    gains = 10 ** (np.array([-2, 2], np.float32)[:, None, None] / 20)
    assert iou(mine.predict(gains * pixels)["probabilities"][1] > 0.5, mask) > 0.88
    info = mine.info
    assert (info.public_weights, info.credit, info.teachers[0].name) == ("timm:x", "MIT", "hf:a/b")


def test_ground_between_two_classes_is_marked_from_the_usual_lead_down():
    config = PixelHeadConfig(strides=(1, 4), widths=(1, 1), class_count=2, hidden=0, dimensions=1)
    head = PixelHead(config).requires_grad_(False)
    for parameter in head.parameters():
        parameter.zero_()
    head.first.weight[1, 0], head.leads[:] = 1, torch.tensor([2.0, 4.0])
    logits = torch.tensor([-6.0, -2, 0, 4, 12]).view(1, 1, 1, 5)
    unfamiliar = head([logits, torch.zeros(1, 1, 1, 2)])[1]
    np.testing.assert_allclose(unfamiliar.flatten(), [0.5, 1, 2, 1, 0.5], atol=1e-3)


def test_shadow_is_taken_for_water_and_marked_as_unfamiliar(flood):
    model, (pixels, _) = flood[0].model, flood[2]["calm"]
    shadow = np.indices((96, 96))[1] // 12 % 2 == 0
    slopes = np.where(shadow, -30.0, LAND_DB[:, None, None] + 8)
    maps = model.predict(looks(slopes, np.random.default_rng(1)), level=0.2)
    false_water = maps["probabilities"][1] > 0.5
    assert (
        false_water[shadow].mean() > 0.5 and (maps["unfamiliar"][0, false_water] > 1).mean() > 0.9
    )
    assert (model.predict(pixels)["unfamiliar"] > 1).mean() < 0.15


def test_the_report_shows_each_scene_and_keeps_names_as_text(flood):
    page = (flood[1] / "mine/report.html").read_text()
    assert page.count("<img") == 3 * 4 and "Over 2 scenes, iou is" in page
    assert "&lt;windy&gt;.npy" in page and "<windy>" not in page


def test_six_small_ships_are_learned(tmp_path):
    rng = np.random.default_rng(0)

    def sea(count):
        ships = np.zeros((192, 192), bool)
        for row, col in rng.integers(8, 180, (count, 2)):
            ships[row : row + 3, col : col + 6] = True
        return looks(np.where(ships, -3.0, -17.0), rng), ships

    write(tmp_path / "train", {name: sea(2) for name in "abc"})
    write(tmp_path / "test", {"d": sea(20)})
    done = adapt(model_of(CONVNET), tmp_path, controls="none", samples=1000)
    assert done.result.results[0]["iou"] > 0.9


def test_heights_below_zero_are_learned_or_warned_of(tmp_path, caplog):
    rng = np.random.default_rng(0)
    for split in ("train", "test"):
        pixels, mask = lakes(rng)
        write(tmp_path / split, {"a": (pixels, np.where(mask, -6.0, 15.0))}, "heights")
    model = adapt(model_of(CONVNET), tmp_path, controls="none", samples=1000).model
    (found,) = model.predict(pixels)["height_m"]
    assert [np.median(found[mask]), np.median(found[~mask])] == pytest.approx([-6, 15], rel=0.2)
    assert "negative" not in caplog.text
    adapt(model_of(CONVNET), tmp_path, head="linear", steps=1, controls="none")
    assert "Some heights are negative" in caplog.text


def test_a_rare_class_keeps_every_pixel_and_weights_restore_the_counts():
    labels = np.zeros((300, 300))
    labels[10:13, 10:16], labels[200:] = 1, 255
    samples, _ = draw_samples(None, [region(labels)], 2, 1.0, 3000, seed=0, disturbed=False)
    assert (samples.targets == 1).sum() == 18 and len(samples.targets) < 3000
    counts = torch.bincount(samples.targets, samples.weights).tolist()
    assert counts == pytest.approx([200 * 300 - 18, 18], rel=0.1)


@pytest.mark.parametrize(("wet_scenes", "unit"), [(3, "scenes"), (1, "squares of 64²")])
def test_folds_are_whole_scenes_unless_one_holds_nearly_all_of_a_class(wet_scenes, unit):
    stripes = np.indices((128, 128))[0] // 8 % 2
    regions = [region(stripes * (index < wet_scenes)) for index in range(6)]
    samples, _ = draw_samples(None, regions, 2, 1.0, 1000, seed=0)
    folds, found = assign_folds(samples, 2)
    assert found == unit and len(folds[samples.targets == 1].unique()) >= 3
    split = [len(folds[samples.scenes == scene].unique()) > 1 for scene in range(6)]
    assert any(split) == (unit != "scenes")


@pytest.mark.parametrize(
    ("scores", "disturbed", "is_taken"),
    [
        ([0.83, 0.82, 0.83, 0.82], [0.6] * 4, True),
        ([0.99, 0.70, 0.85, 0.74], [0.6] * 4, False),  # better on average, but within the noise
        ([0.81, 0.79, 0.80, 0.80], [0.8] * 4, True),  # as good, and more robust
        ([0.76, 0.77, 0.76, 0.77], [0.8] * 4, False),  # more robust, but worse as labelled
    ],
)
def test_the_simple_choice_stays_unless_it_is_beaten(scores, disturbed, is_taken):
    simple = choice.Trial(choice.SIMPLE, 0, np.full(4, 0.8), np.full(4, 0.6))
    other = choice.Trial(choice.UNTESTED, 0, np.array(scores), np.array(disturbed))
    assert choice.best_trial([simple, other]) is (other if is_taken else simple)


def test_wind_lifts_only_dark_ground_and_only_in_the_co_polarised_channel():
    pixels, mask = lakes(np.random.default_rng(0), side=64)
    weather, rng = Weather.of([pixels], ("VV", "VH")), np.random.default_rng(0)
    change_db = np.mean([20 * np.log10(weather(pixels, rng) / pixels) for _ in range(60)], 0)
    (vv_water, vh_water), (vv_land, vh_land) = (
        np.median(change_db[:, m], 1) for m in (mask, ~mask)
    )
    assert vv_water > 4 and max(map(abs, (vh_water, vv_land, vh_land))) < 0.7


def test_the_regression_is_scikit_learns():
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(300, 4)) @ rng.normal(size=(4, 4))
    labels, weights = (inputs[:, :3] + rng.normal(size=(300, 3))).argmax(1), rng.random(300)
    expected = LogisticRegression(C=1 / (0.01 * weights.sum())).fit(inputs, labels, weights)
    rows, weights = (torch.tensor(x).float() for x in (inputs, weights))
    layers = fit_layers(rows, torch.tensor(labels), weights, torch.full((4,), 0.01), 3, hidden=0)
    np.testing.assert_allclose(layers(rows).softmax(0).T, expected.predict_proba(inputs), atol=0.02)


def test_statistics_are_local_means_and_deviations():
    noise = 3 + 2 * torch.randn(1, 1, 201, 150, generator=torch.Generator().manual_seed(0))
    fine, *coarse = local_statistics(noise)
    assert [m.shape[2:] for m in (fine, *coarse)] == [(201, 150), (51, 38), (26, 19), (13, 10)]
    smooth = gaussian_filter(noise[0, 0].numpy(), 1, mode="nearest")
    assert np.corrcoef(fine[0, 1].flatten(), smooth.ravel())[0, 1] > 0.99
    np.testing.assert_allclose(coarse[-1][0, :, 3:-3, 3:-3].mean((1, 2)), [3, 2], rtol=0.03)


@torch.no_grad()
def test_the_head_gives_what_it_would_on_enlarged_maps():
    sizes = {"strides": (1, 4, 4), "widths": (2, 3, 5), "class_count": 3, "dimensions": 2}
    head = PixelHead(PixelHeadConfig(hidden=4, **sizes))
    head.second.normal_()
    maps = [torch.randn(2, 2, 16, 24), torch.randn(2, 3, 4, 6), torch.randn(2, 5, 4, 6)]
    rows = torch.cat([F.interpolate(m, (16, 24), mode="bilinear") for m in maps], 1).movedim(1, 3)
    linear, hidden = head.first(rows).split([3, 4], 3)
    expected = (linear + hidden.relu() @ head.second.T).softmax(3).movedim(3, 1)
    torch.testing.assert_close(head(maps)[0], expected, atol=1e-5, rtol=0)


def test_the_traced_statistics_are_the_same(monkeypatch):
    image = torch.randn(2, 2, 21, 38, generator=torch.Generator().manual_seed(0))
    expected = local_statistics(image)
    monkeypatch.setattr(torch.compiler, "is_compiling", lambda: True)
    torch.testing.assert_close(local_statistics(image), expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize(("distances", "winner"), [((0.5, 2.0), 0), ((1.5, 2.0), 1)])
@torch.no_grad()
def test_the_fallback_answers_only_for_ground_that_is_far_from_every_class(distances, winner):
    sizes = {"strides": (1, 4), "widths": (1, 1), "class_count": 2, "dimensions": 1}
    head = PixelHead(PixelHeadConfig(hidden=1, fallback=True, **sizes))
    head.first.bias.copy_(torch.tensor([9, 0, 0, 0, 9]))
    head.whitening.weight.zero_()
    head.whitening.bias.copy_(torch.tensor(distances))
    probabilities, unfamiliar = head([torch.zeros(1, 1, 8, 8), torch.zeros(1, 1, 2, 2)])
    assert probabilities[0, winner].min() > 0.99
    np.testing.assert_allclose(unfamiliar, distances[winner], atol=1e-3)

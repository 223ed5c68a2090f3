import numpy as np
import pytest

from sarforge.errors import DataError, ModelError
from sarforge_eval.datasets.scenes import SceneOptions, load_scenes
from sarforge_eval.probes.dense.cells import keep_fraction
from support.labelled import UNET, VIT, evaluate, model_of, rows_of, save, write_scenes

QUICK = {"fractions": 1, "steps": 30}


@pytest.fixture(scope="module")
def scenes(tmp_path_factory):
    return write_scenes(tmp_path_factory.mktemp("scenes"))


def pixels_of(regions):
    """Speckle makes each pixel's value its identity."""
    return {value for region in regions for value in region.image.data.ravel().tolist()}


@pytest.mark.parametrize("split", ["scene", "area"])
def test_splits_share_no_pixel_and_validation_never_sees_the_test_part(scenes, split):
    options = SceneOptions(data=str(scenes), split=split)
    plain, inner = load_scenes(options, "mask"), load_scenes(options, "mask", for_validation=True)
    assert plain.protocol == f"by-{split}"
    train, test = pixels_of(plain.train), pixels_of(plain.test)
    assert not train & test and len(train | test) == 3 * 64**2
    assert pixels_of(inner.train) ^ pixels_of(inner.test) == train


def test_a_fraction_keeps_that_share_of_the_labels_and_more_only_adds(scenes):
    train = load_scenes(SceneOptions(data=str(scenes)), "height").train

    def kept(fraction):
        regions = keep_fraction(train, fraction, [0])
        return {value for r in regions for value in r.image.data[0][r.known].tolist()}

    assert [len(kept(share)) for share in (0.001, 0.25, 1)] == [32**2, 2 * 32**2, 2 * 64**2]
    assert kept(0.001) < kept(0.25) < kept(0.5)


@pytest.mark.parametrize("network", [VIT, UNET], ids=["vit", "unet"])
def test_both_heads_find_bright_blocks(scenes, network):
    outcome = evaluate("segment", model_of(network), scenes, controls="constant", **QUICK)
    assert [row["head"] for row in rows_of(outcome, "model")] == ["linear", "decoder"]
    assert all(row["f1"] > 0.85 for row in rows_of(outcome, "model"))
    assert rows_of(outcome, "constant")[0]["accuracy"] == 0.5


def test_height_probes_beat_the_best_constant(scenes):
    outcome = evaluate("height", model_of(UNET), scenes, heads="decoder", **QUICK)
    errors = {row["features"]: row["log_rmse"] for row in outcome.result.results}
    assert errors.pop("constant") == pytest.approx(np.log10(21) / 2, rel=1e-4)
    assert (
        errors.keys() == {"model", "random", "scratch", "statistics"}
        and max(errors.values()) < 0.35
    )


def test_a_models_own_head_is_scored_with_its_classes_matched_by_name(scenes):
    model = model_of({**UNET, "name": "multitask"}, classes=["roof", "ground"])
    settings = {"heads": "own", "controls": "none"}
    same, swapped = (
        np.array(
            evaluate("segment", model, scenes, classes=names, **settings).result.results[0][
                "confusion"
            ]
        )
        for names in ("roof,ground", "ground,roof")
    )
    image = np.load(scenes / "images/scene2.npy")
    level = load_scenes(SceneOptions(data=str(scenes)), "mask").level
    predicted = model.predict(image, level)["probabilities"].argmax(0)
    assert same.sum(0).tolist() == np.bincount(predicted.ravel(), minlength=2).tolist()
    assert np.array_equal(swapped, same[:, ::-1])
    with pytest.raises(ModelError, match="no head for heights"):
        evaluate("height", model_of(VIT), scenes, **settings)


def test_nodata_and_ragged_sizes_are_left_out_of_the_scores(tmp_path):
    write_scenes(tmp_path)
    for folder in ("images", "masks"):
        for path in (tmp_path / folder).iterdir():
            layer = np.load(path)[:45, :59].astype(np.int16 if folder == "masks" else np.complex64)
            layer[:, :5] = -1 if folder == "masks" else layer[:, :5]
            layer[:2] = layer[:2] if folder == "masks" else np.nan
            save(path, layer)
    outcome = evaluate("segment", model_of(VIT), tmp_path, fractions=1, steps=2)
    assert {np.sum(row["confusion"]) for row in outcome.result.results} == {43 * 54}


def test_bad_labels_are_refused(tmp_path):
    options = SceneOptions(data=str(write_scenes(tmp_path)))
    save(tmp_path / "masks/scene2.npy", np.full((64, 64), 2))
    with pytest.raises(DataError, match="only the scored one has 2"):
        load_scenes(options, "mask")
    save(tmp_path / "heights/scene0.npy", np.zeros((64, 32)))
    with pytest.raises(DataError, match=r"scene0\.npy: the label is 64×32 and its image is 64×64"):
        load_scenes(options, "height")


@pytest.mark.parametrize(
    ("name", "options", "classes"),
    [
        ("kompsat5_water", {}, ("0", "255")),
        ("sen1floods11", {}, ("0", "1")),
        ("san_francisco", {"labels": "SF-AIRSAR-label2d.png", "unlabelled": 0}, tuple("12345")),
    ],
)
def test_real_layouts_load(real_data, name, options, classes):
    data = str(real_data / "labelled" / name)
    assert load_scenes(SceneOptions(data=data, **options), "mask").classes == classes

import numpy as np
import pytest
from pytest import approx
from sklearn import metrics as reference

from sarforge_eval.metrics import speckle
from sarforge_eval.metrics.classes import class_scores, confusion_matrix
from sarforge_eval.metrics.height import height_error_sums, height_scores
from support.labelled import speckled


@pytest.mark.parametrize("classes", [2, 5])
def test_class_scores_agree_with_scikit_learn(classes):
    rng = np.random.default_rng(0)
    truth = rng.binomial(classes - 1, 0.3, 500)
    predicted = np.where(rng.random(500) < 0.6, truth, rng.integers(classes, size=500))
    unlabelled = np.r_[truth, 255], np.r_[predicted, 0]
    scores = class_scores(confusion_matrix(*unlabelled, classes))
    precision, recall, f1, _ = reference.precision_recall_fscore_support(
        truth, predicted, average="macro"
    )
    average = "binary" if classes == 2 else "macro"
    expected = {
        "accuracy": reference.accuracy_score(truth, predicted),
        "precision_macro": precision,
        "recall_macro": recall,
        "f1_macro": f1,
        "f1_of_means": 2 / (1 / precision + 1 / recall),
        "iou_macro": reference.jaccard_score(truth, predicted, average="macro"),
        "f1": reference.f1_score(truth, predicted, average=average),
        "iou": reference.jaccard_score(truth, predicted, average=average),
    }
    if classes == 2:
        expected |= {"f1_positive": expected["f1"], "iou_positive": expected["iou"]}
    assert scores == approx(expected)
    without_first = reference.f1_score(truth, predicted, labels=range(1, classes), average="macro")
    confusion = confusion_matrix(truth, predicted, classes)
    assert class_scores(confusion, left_out=[0])["f1_macro"] == approx(without_first)


def test_height_errors_match_values_worked_out_by_hand():
    """log10(h + 1) is 0, 1, 2 for the truth and 1, 1, 0 for the prediction."""
    sums = height_error_sums(np.array([0, 9, 99, np.nan]), np.array([9.0, 9, 0, 5]))
    assert height_scores(sums) == approx(
        {
            "rmse": ((81 + 99**2) / 3) ** 0.5,
            "log_rmse": (5 / 3) ** 0.5,
            "rel": (9 + 0.99) / 3,
            "rel_log": (1 + 2 / 3) / 3,
        }
    )


def test_speckle_scores_follow_goodmans_model():
    truth = 7e4 * np.where(np.arange(256) < 128, 0.2, 1.8) * np.ones((1, 256, 1))
    slc = speckled(truth, np.random.default_rng(0))
    intensity = np.abs(slc) ** 2
    assert speckle.held_out_nll(slc, lambda part: 0 * part + intensity.mean()) == approx(0.5)
    ideal = 0.5 + np.log(0.2 * 1.8) / 4
    assert speckle.held_out_nll(slc, lambda _: truth) == approx(ideal, abs=0.01)
    ratio = speckle.ratio_statistics(intensity, truth)
    assert ratio == approx({"ratio_mean": 1, "ratio_std": 1}, abs=0.02)
    nine_looks = truth * np.random.default_rng(1).gamma(9, 1 / 9, truth.shape)
    assert speckle.equivalent_looks(intensity, nine_looks) == approx(9, rel=0.1)


def test_an_exact_estimator_passes_the_bias_checks_though_its_mean_ratio_is_under_1():
    """For R ~ inverse-gamma(a, b), the posterior mean is (b + x²) / (a − ½) from one component,
    and (b + I) / a from the intensity.
    """
    rng, a, b = np.random.default_rng(0), 4, 3
    slc = speckled(b / rng.gamma(a, size=(1, 512, 512)), rng)
    intensity = np.abs(slc) ** 2
    for gain in (1, 1.25):
        held_out = speckle.held_out_scores(slc, lambda x, g=gain: g * (b + x**2) / (a - 0.5))
        assert held_out["held_out_ratio"] == approx(1 / gain, abs=0.01)
        assert speckle.mean_gain(intensity, gain * (b + intensity) / a) == approx(gain, abs=0.01)
    assert speckle.ratio_statistics(intensity, (b + intensity) / a)["ratio_mean"] < 0.9


def test_the_looks_of_speckle_are_found_despite_a_textured_part():
    rng = np.random.default_rng(0)
    ground = np.where(np.arange(256) < 96, rng.lognormal(size=(1, 256, 256)), 1)
    assert speckle.speckle_looks(ground * rng.gamma(4, size=ground.shape)) == approx(4, rel=0.1)


def test_psnr_and_ssim_match_their_formulas():
    """Flat amplitudes of 1 and 0.9 differ in luminance alone."""
    flat = speckle.fidelity(np.full((1, 20, 20), 4.0), np.full((1, 20, 20), 4 * 0.81))
    assert flat == approx({"psnr_db": 20, "ssim": (1.8 + 1e-4) / (1.81 + 1e-4)})
    first, second = np.random.default_rng(0).random((2, 1, 11, 11))
    window = np.exp(-(np.arange(-5, 6) ** 2 + np.arange(-5, 6)[:, None] ** 2) / 4.5).ravel()
    a, b = (np.average(image.ravel(), weights=window) for image in (first, second))
    spread = np.cov(first.ravel(), second.ravel(), aweights=window, bias=True)
    structure = (2 * spread[0, 1] + 9e-4) / (spread.trace() + 9e-4)
    assert speckle.ssim(first, second) == approx(
        (2 * a * b + 1e-4) / (a**2 + b**2 + 1e-4) * structure
    )

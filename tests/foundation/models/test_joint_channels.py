"""A network that joins channels takes any of them, on every road."""

from itertools import combinations

import numpy as np
import onnxruntime
import pytest
import torch

import sarforge
from sarforge import SarImage
from sarforge.models.export.onnx_file import export_onnx
from support.models import tiny_model

PIXELS = 30 * np.random.default_rng(0).rayleigh(size=(6, 40, 27)).astype(np.float32)
SIZES = {"embed_dim": 16, "depth": 2, "num_heads": 2, "img_size": 56}
TINY_DINOV2 = {"name": "public", "model": "vit_small_patch14_dinov2", "sizes": SIZES}


@pytest.fixture(scope="module")
def model():
    """It was trained on one channel."""
    return tiny_model(TINY_DINOV2)


@pytest.mark.parametrize("count", [1, 2, 3, 4, 6])
def test_any_count_gives_the_same_widths_without_a_warning(model, count, caplog):
    (maps,) = model.features(PIXELS[:count])
    assert maps.shape == (32, 5, 4)
    assert model.embed(PIXELS[:count]).shape == model.embed(PIXELS[0]).shape
    (batch,) = sarforge.backbone(model)(torch.from_numpy(PIXELS[None, :count]))
    np.testing.assert_allclose(batch[0].detach(), maps, atol=1e-4)
    assert not caplog.records


def test_polarisations_are_put_in_one_order(model):
    usual = model.embed(SarImage(PIXELS[:2], polarisations=("VV", "VH")))
    stored = model.embed(SarImage(PIXELS[[1, 0]], polarisations=("VH", "VV")))
    np.testing.assert_array_equal(stored, usual)


@pytest.mark.parametrize("pair", list(combinations(range(4), 2)))
def test_no_two_of_four_dates_are_interchangeable(model, pair):
    swapped = PIXELS[:4].copy()
    swapped[list(pair)] = swapped[list(pair[::-1])]
    assert np.abs(model.embed(swapped) - model.embed(PIXELS[:4])).max() > 1e-3


def test_more_than_four_channels_go_through_in_groups_of_four(model):
    groups = [model.embed(group, level=30) for group in (PIXELS[:4], PIXELS[2:])]
    np.testing.assert_allclose(model.embed(PIXELS, 30, "concat"), np.hstack(groups), atol=1e-5)
    np.testing.assert_allclose(model.embed(PIXELS, 30), np.mean(groups, 0), atol=1e-5)
    assert sarforge.backbone(model, concat=6).feature_info.channels() == [64]


@pytest.mark.slow
@pytest.mark.parametrize(("count", "size"), [(2, None), (5, PIXELS.shape[1:])])
def test_onnx_gives_what_the_model_does(model, count, size, tmp_path):
    export_onnx(model, tmp_path / "m.onnx", size, count, ["embedding", "features"])
    session = onnxruntime.InferenceSession(tmp_path / "m.onnx")
    found = session.run(None, {"pixels": PIXELS[None, :count]})
    expected = [model.embed(PIXELS[:count]), *model.features(PIXELS[:count])]
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours[0], theirs, atol=1e-3)

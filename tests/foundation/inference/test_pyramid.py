"""`FrozenModel.features` of an image that is too large for one pass."""

import numpy as np
import pytest
import torch

import sarforge
from sarforge.errors import ConfigError
from sarforge.inference import pyramid
from sarforge.inference.features import aligned_maps
from support.models import CONVNET, PYRAMID_VIT, tiny_model

IMAGE = np.random.default_rng(0).rayleigh(size=(2, 301, 430)).astype(np.float32)


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(pyramid, "WHOLE_PIXELS", 64**2)


def test_tiles_of_a_local_network_give_the_maps_of_the_whole_image(monkeypatch):
    model, seen = tiny_model(CONVNET), []
    whole = aligned_maps(model.network, torch.from_numpy(IMAGE)[:, None])
    model.network.tile, compute = 128, model.network.pyramid
    monkeypatch.setattr(model.network, "pyramid", lambda x: seen.append(x.shape) or compute(x))
    for ours, theirs in zip(model.features(IMAGE, 1, "concat"), whole, strict=True):
        np.testing.assert_allclose(ours, theirs.flatten(0, 1), atol=1e-5)
    assert max(max(shape) for shape in seen) <= 128 + 2 * (model.network.margin + 16)


def test_tiles_that_disagree_fade_into_each_other(monkeypatch):
    model, levels = tiny_model({"name": "vit", "width": 8, "depth": 1, "heads": 1}), iter([0, 1])

    def constant(pixels):
        return [torch.full((1, 1, *(side // 8 for side in pixels.shape[2:])), next(levels) * 1.0)]

    monkeypatch.setattr(model.network, "pyramid", constant)
    row = model.features(IMAGE[0, :64, :256])[0][0, 0]
    assert (row[0], row[-1]) == (0, 1) and np.abs(np.diff(row)).max() <= 1 / 4


def test_the_size_feature_can_be_left_out_at_load_time(tmp_path):
    tiny_model(PYRAMID_VIT).save(tmp_path)
    full, blind = (
        sarforge.load(tmp_path, **o).embed(IMAGE[0, :48, :48]) for o in ({}, {"extent": 0})
    )
    np.testing.assert_array_equal(blind, full[:-4])
    with pytest.raises(ConfigError, match="Did you mean 'extent'"):
        sarforge.load(tmp_path, extend=0)
    with pytest.raises(ConfigError, match="orientations"):
        sarforge.load(tmp_path, orientations=3)

import numpy as np
import pytest
import torch

from sarforge.errors import ModelError
from sarforge.nets.backbones.public_stem import PublicStem
from support.models import PYRAMID_VIT, tiny_model


@pytest.fixture(scope="module")
def model():
    return tiny_model(PYRAMID_VIT)


def speckle(*shape):
    return np.random.default_rng(0).rayleigh(size=shape).astype(np.float32)


def test_any_size_gives_maps_to_stride_4_and_an_embedding(model):
    maps = model.features(speckle(37, 90), level=1)
    assert [m.shape for m in maps] == [(48, 10, 23), (60, 5, 12), (48, 3, 6)]
    assert model.embed(speckle(25, 90), level=1).shape == model.embed(speckle(32, 32), 1).shape


def test_features_do_not_depend_on_where_the_image_was_cut(model):
    scene = speckle(384, 384)
    whole, cut = (model.features(i, level=1)[0] for i in (scene, scene[32:352, 48:]))
    np.testing.assert_allclose(whole[:, 44:52, 48:56], cut[:, 36:44, 36:44], atol=1e-3)


@pytest.mark.parametrize("shape", [(32, 32), (48, 80)])
def test_the_embedding_is_the_same_in_all_eight_orientations(model, shape):
    chip = speckle(*shape)
    for turned in (chip.T, chip[::-1], np.rot90(chip)):
        np.testing.assert_allclose(model.embed(turned.copy(), 1), model.embed(chip, 1), atol=1e-4)


def test_only_the_texture_and_the_extent_see_beyond_the_window(model):
    chip = speckle(96, 96)
    changed = chip.copy()
    changed[:24] *= 10
    gap = np.abs(model.embed(chip, 1) - model.embed(changed, 1))
    assert gap[:-28].max() < 1e-5 and gap[-28:-4].max() > 1e-3 and gap[-4:].max() > 1e-3


def test_a_traced_embedding_takes_other_sizes(model):
    network, example = model.network, torch.from_numpy(speckle(1, 1, 32, 32))
    traced = torch.jit.trace_module(network, {"embed": example}, check_trace=False)
    other = torch.from_numpy(speckle(2, 1, 41, 70))
    torch.testing.assert_close(traced.embed(other), network.embed(other), atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", ["tf_efficientnet_lite0", "resnet18", "convnext_atto"])
def test_a_public_convnets_cells_are_centred_on_their_pixels(name):
    stem = PublicStem(name).eval()
    with torch.no_grad():  # with equal weights, a cell's gradient is symmetric about its centre
        for layer in stem.modules():
            if isinstance(layer, torch.nn.Conv2d):
                layer.weight.copy_(layer.weight.mean((2, 3), keepdim=True).expand_as(layer.weight))
    torch.manual_seed(0)
    image = torch.randn(16, 1, 96, 96, requires_grad=True)
    maps = stem(image)
    assert [cells.shape[2] for cells in maps.values()] == [24, 12, 6]
    (maps[8][:, :, 5, 5] * torch.randn(16, stem.widths[8])).sum().backward()
    weights = image.grad.abs().sum((1, 2))
    centres = weights @ torch.arange(96.0) / weights.sum(1)
    assert centres.mean().item() == pytest.approx(43.5, abs=1.5)


def test_a_model_of_fixed_size_cannot_be_a_stem():
    with pytest.raises(ModelError, match="cannot be a stem"):
        PublicStem("mixer_s32_224")

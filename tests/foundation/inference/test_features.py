"""A cell of a feature map describes the pixels that it lies on."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from sarforge.inference.features import aligned_maps, on_grid, reflect_padded, tiled_maps
from sarforge.nets import build_network
from support.models import tiny_model

NETWORKS = {
    "convnet": {"name": "convnet", "widths": [2, 3, 4, 5]},
    "vit with stem": {"name": "vit", "stem": [2, 3, 4], "width": 8, "depth": 1, "heads": 1},
    "unet": {"name": "unet", "width": 3, "levels": 3, "input": "amplitude"},
    "resnet": {"name": "timm", "model": "resnet18"},
    "pspnet": {"name": "pspnet", "resnet": "resnet18", "width": 8, "stages": 2},
}


@pytest.mark.parametrize("name", NETWORKS)
@torch.no_grad()
def test_a_bright_spot_is_centred_on_its_own_pixels_in_every_map(name):
    """With flat kernels, any shift of the response comes from the strides alone. Without
    alignment it is (stride − 1) / 2.
    """
    network, side = build_network(NETWORKS[name]).eval(), 448
    for module in network.modules():
        if isinstance(module, nn.Conv2d):
            module.weight.fill_(1 / module.weight[0].numel())
    background = torch.ones(1, 1, side, side)
    spot = background.clone()
    spot[..., 192:256, 192:256] = 30
    pairs = zip(aligned_maps(network, spot), aligned_maps(network, background), strict=True)
    for stride, (bright, plain) in list(zip(network.strides, pairs, strict=True))[
        : -1 if "vit" in name else None
    ]:
        response = (bright - plain).abs().sum((0, 1, 2))
        centres = stride * torch.arange(len(response)) + (stride - 1) / 2
        assert float(response @ centres / response.sum()) == pytest.approx(
            223.5, abs=0.1 + stride / 16
        ), stride


@given(st.sampled_from([1, 2, 4, 14, 16]), st.sampled_from([1, 2, 4, 8]), st.booleans())
def test_a_ramp_keeps_its_value_at_each_pixel_on_any_grid(stride, wanted, is_centred):
    first = (stride - 1) / 2 if is_centred else 0
    ramp = (first + stride * torch.arange(224.0 // stride)).expand(1, 1, 224 // stride, -1)
    found = on_grid(ramp, stride, wanted, (219, 219), first)
    expected = wanted * torch.arange(-(-219 // wanted)) + (wanted - 1) / 2
    assert found.shape[2:] == (len(expected),) * 2
    inside = (expected > 16) & (expected < 200)
    torch.testing.assert_close(found[0, 0, 0, inside], expected[inside])


@given(st.integers(1, 20), st.integers(1, 16), st.integers(0, 30))
def test_reflection_equals_numpys(size, multiple, margin):
    image = np.arange(size * 3.0).reshape(3, size)
    padding = [(margin, margin + -(side + 2 * margin) % multiple) for side in image.shape]
    found = reflect_padded(torch.from_numpy(image), multiple, margin)
    assert np.array_equal(found, np.pad(image, padding, mode="symmetric"))


def test_tiles_join_into_the_maps_of_the_whole():
    network = tiny_model({"name": "convnet", "widths": [2, 3]}).network
    pixels = np.random.default_rng(0).random((2, 150, 101), np.float32)
    whole = aligned_maps(network, torch.from_numpy(pixels)[:, None], [4, 4], margin=16)
    network.tile = 32
    torch.testing.assert_close(tiled_maps(network, pixels, [4, 4]), whole)


def test_a_network_is_called_like_any_module():
    network, pixels = tiny_model().network, torch.rand(1, 1, 8, 8)
    torch.testing.assert_close(network(pixels), network.pyramid(pixels))

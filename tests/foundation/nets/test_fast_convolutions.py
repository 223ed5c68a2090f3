from unittest import mock

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from sarforge.nets import build_network, winograd
from sarforge.nets.layers.upsampling import conv_after_upsampling


def joined(coarse, image):
    return torch.cat([F.interpolate(coarse, scale_factor=2), image], 1)


def test_a_folded_convolution_equals_upsampling_first():
    torch.manual_seed(0)
    layer = nn.Conv2d(5, 4, 3, padding=1)
    coarse, skip = torch.randn(2, 3, 3, 5), torch.randn(2, 2, 6, 10)
    expected = layer(joined(coarse, skip))
    torch.testing.assert_close(conv_after_upsampling(layer, coarse, skip), expected)


@torch.inference_mode()
@pytest.mark.parametrize("blocks_per_strip", [1, 6, 99])
@pytest.mark.parametrize("shape", [(4, 4), (20, 12)])
def test_winograd_equals_the_direct_convolution(shape, blocks_per_strip, monkeypatch):
    monkeypatch.setattr(winograd, "_BLOCKS_PER_STRIP", blocks_per_strip)
    torch.manual_seed(0)
    layer, coarse = nn.Conv2d(5, 4, 3, padding=1), torch.randn(2, 3, shape[0] // 2, shape[1] // 2)
    image = joined(coarse, torch.randn(2, 2, *shape))
    for fast in (winograd.convolve(layer, image), winograd.convolve(layer, image[:, 3:], coarse)):
        torch.testing.assert_close(fast, layer(image), rtol=0, atol=2e-5)
    pooled = winograd.convolve(layer, image, pool=True)
    torch.testing.assert_close(pooled, nn.MaxPool2d(2)(layer(image)), rtol=0, atol=2e-5)


def test_the_unet_despeckles_alike_with_and_without_winograd():
    torch.manual_seed(0)
    network = build_network({"name": "unet"})
    pixels = torch.randn(1, 1, 128, 128, dtype=torch.complex64) * torch.randn(128).exp()
    with mock.patch.object(winograd, "convolve", wraps=winograd.convolve) as convolve:
        with torch.no_grad():
            plain = network.predict(pixels)
        assert not convolve.called
        with torch.inference_mode():
            fast = network.predict(pixels)
        assert convolve.called
    torch.testing.assert_close(fast, plain, rtol=2e-4, atol=0)

import pytest
import torch
import torch.nn.functional as F

from sarforge.errors import ConfigError
from sarforge.nets import build_network


def size(module):
    return sum(parameter.numel() for parameter in module.parameters())


def test_the_networks_have_their_published_sizes():
    unet, multitask, im2height = (
        build_network({"name": n}) for n in ("unet", "multitask", "im2height")
    )
    assert size(unet) == 988_609
    assert size(multitask.segmentation_head) == pytest.approx(350e3, rel=0.1)
    assert size(multitask.height_head) == pytest.approx(1.1e6, rel=0.1)
    assert size(im2height) == pytest.approx(11.2e6, rel=0.12)


def plain_log_reflectivity(network, component):
    """The U-Net as it is published: activate, pool, upsample, join, convolve."""
    skips = [network.config.scaling(component)]
    features = F.leaky_relu(network.stem(skips[0]), 0.1)
    for layer in network.encoder[:-1]:
        features = F.max_pool2d(F.leaky_relu(layer(features), 0.1), 2)
        skips.append(features)
    features = F.leaky_relu(network.encoder[-1](features), 0.1)
    for level, skip in zip(network.decoder, skips[-2::-1], strict=True):
        features = torch.cat([F.interpolate(features, scale_factor=2), skip], 1)
        features = F.leaky_relu(level.refine(F.leaky_relu(level.merge(features), 0.1)), 0.1)
    return network.config.scaling.log_power(skips[0] - network.output(features))


def test_the_folded_unet_equals_the_plain_one_in_values_and_gradients():
    torch.manual_seed(0)
    network, component = build_network({"name": "unet", "width": 6}), torch.randn(2, 1, 64, 96)
    for parameter in network.parameters():
        parameter.data += 0.02 * torch.randn_like(parameter)
    fast, plain = network.log_reflectivity(component), plain_log_reflectivity(network, component)
    torch.testing.assert_close(fast, plain, atol=1e-4, rtol=1e-4)
    gradients = (
        torch.autograd.grad(each.square().mean(), list(network.parameters()))
        for each in (fast, plain)
    )
    torch.testing.assert_close(*gradients, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.float32])
@pytest.mark.parametrize(
    "config",
    [
        {"name": "unet", "width": 3, "levels": 3},
        {"name": "multitask", "width": 3, "levels": 3, "classes": 3, "head_stride": 2},
        {"name": "im2height", "widths": [2, 3, 4]},
    ],
)
def test_maps_come_at_every_stride_with_or_without_phase(config, dtype):
    network, pixels = build_network(config), torch.rand(2, 1, 16, 24, dtype=dtype)
    assert network.strides == (1, 2, 4, 8)
    assert [m.shape[2:] for m in network.pyramid(pixels)] == [(16, 24), (8, 12), (4, 6), (2, 3)]
    depths = {"reflectivity": 1, "probabilities": 3, "height_m": 1}
    maps = network.predict(pixels)
    assert {n: m.shape for n, m in maps.items()} == {
        n: (2, depths[n], 16, 24) for n in network.outputs
    }


def test_polarisations_are_never_despeckled_together():
    with pytest.raises(ConfigError, match="gives away the imaginary part"):
        build_network({"name": "unet", "channels": 2})

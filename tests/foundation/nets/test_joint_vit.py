import math

import pytest
import torch

from sarforge.nets import build_network
from sarforge.nets.embedding.orientations import turned
from sarforge.nets.embedding.ratios import channel_ratios
from sarforge.nets.embedding.whitening import Whitening, update_together
from sarforge.nets.layers.readout import channel_means, mixtures
from sarforge.signal.scaling import LogScaling

TINY = {"stem": [4, 8, 8, 8], "heads": 2, "decoder": [8, 8], "taught": 8, "neck": [16, 8]}


def network(**changes):
    torch.manual_seed(0)
    return build_network({"name": "joint-vit", **TINY, "window": 32, **changes}).eval()


def speckle(*shape):
    return torch.empty(shape).exponential_(generator=torch.Generator().manual_seed(1)).sqrt()


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_any_number_of_channels_gives_the_same_widths(channels):
    net, one = network(), speckle(2, 1, 48, 64)
    several = speckle(2, channels, 48, 64)
    assert [m.shape for m in net.pyramid(several)] == [m.shape for m in net.pyramid(one)]
    assert [m.shape[2:] for m in net.pyramid(several)] == [(12, 16), (6, 8), (3, 4)]
    assert net.embed(several).shape == net.embed(one).shape


def test_copies_of_one_channel_are_that_channel():
    net, one = network(), speckle(1, 1, 32, 32)
    torch.testing.assert_close(net.embed(one.expand(-1, 3, -1, -1)), net.embed(one))
    torch.testing.assert_close(net.pyramid(one.expand(-1, 2, -1, -1)), net.pyramid(one))


def test_swapping_two_polarisations_changes_the_maps_and_the_embedding():
    net, pixels = network(), speckle(1, 2, 32, 32) * torch.tensor([2.0, 0.5])[:, None, None]
    assert torch.cosine_similarity(net.embed(pixels), net.embed(pixels.flip(1))) < 0.8
    assert (net.pyramid(pixels)[0] - net.pyramid(pixels.flip(1))[0]).abs().max() > 1


def test_the_embedding_ignores_orientation_unless_asked():
    pixels = speckle(1, 2, 48, 48)
    for orientations, is_same in ((8, True), (1, False)):
        net = network(orientations=orientations)
        same = torch.allclose(net.embed(pixels), net.embed(pixels.rot90(1, (2, 3))), atol=1e-4)
        assert same == is_same


def test_more_clutter_around_an_object_leaves_it_nearest_to_itself():
    net, wide = network(), speckle(3, 1, 64, 64)
    wide[0, :, 22:42, 30:34] *= 30
    wide[1, :, 28:36, 28:36] *= 8
    tight, loose = (net.embed(p) for p in (wide[..., 16:48, 16:48], wide))
    nearest = torch.cosine_similarity(loose[:, None], tight, dim=2).argmax(1)
    assert nearest.tolist() == [0, 1, 2]


def test_turned_gives_each_of_the_eight_orientations_once():
    image = torch.arange(9.0).view(1, 1, 3, 3)
    choices = torch.cartesian_prod(*[torch.tensor([False, True])] * 3)
    found = {tuple(one.flatten().tolist()) for one in turned(image.expand(8, -1, -1, -1), choices)}
    rotations = (side.rot90(k, (2, 3)) for side in (image, image.flip(3)) for k in range(4))
    assert found == {tuple(one.flatten().tolist()) for one in rotations}


def test_ratios_have_unit_length_at_6_db_and_tell_the_direction_of_a_change():
    image = torch.full((1, 4, 16, 16), 0.4)
    assert not channel_ratios(image, LogScaling()).any()
    image[:, ::2] += 6 / 60
    expected = torch.tensor([[0.5, 0, 0.5, 0, 0, 0.5, 0, 0.5]])
    torch.testing.assert_close(channel_ratios(image, LogScaling()), expected)


def test_channel_means_are_gaussian_filters_from_1_to_24_pixels():
    image = torch.zeros(1, 2, 256, 256)
    image[0, 0, 128:132, 128:132] = 1
    finest, *_, widest = channel_means(image, 12)
    assert finest[0, 0, 32, 32] > 0.99 and not widest[0, 1].any()
    assert widest[0, 0, 32, 32] == pytest.approx(16 / (2 * math.pi * 24**2), rel=0.01)


def test_the_surround_shows_bright_parts_beyond_the_window_and_not_the_size_of_the_chip():
    def length(pixels):
        return float(network().embed(pixels)[0, -8 - 256 : -8].norm())

    clutter = speckle(1, 1, 64, 64)
    winged = clutter.clone()
    winged[..., 28:36, :] *= 10
    assert length(winged) > 1 and length(clutter) < 0.2 and length(winged[..., 16:48, 16:48]) < 0.3


def test_mixtures_keep_the_distances_between_leading_components():
    components = torch.randn(2, 16, 3, 3)
    torch.testing.assert_close(mixtures(components, 16).norm(dim=1), components.norm(dim=1))
    first_alone = mixtures(torch.eye(16)[:1, :, None, None], 16).flatten()
    assert (first_alone.abs() > 0).all() and first_alone.abs().max() <= math.sqrt(2 / 16)


def test_whitenings_learn_the_covariance_of_features_or_of_their_gaps():
    torch.manual_seed(0)
    plain, of_gaps = Whitening(2, 1e-4), Whitening(2, 1e-4, of_differences=True)
    for _ in range(400):
        first = torch.randn(256, 2) * torch.tensor([3.0, 1.0]) + 5
        second = first + torch.randn(256, 2) * torch.tensor([0.5, 2.0])
        update_together([plain, of_gaps], [first, first], [second, second])
    close = {"rtol": 0.05, "atol": 0.06}
    torch.testing.assert_close(plain.mean, torch.tensor([5.0, 5.0]), **close)
    torch.testing.assert_close(plain.covariance, torch.diag(torch.tensor([9.0, 1.0])), **close)
    torch.testing.assert_close(of_gaps.covariance, torch.diag(torch.tensor([0.25, 4.0])), **close)

import numpy as np
import pytest
import torch
from scipy import ndimage

from sarforge.core.rng import SampleRng
from sarforge.data.batch import Batch
from sarforge.signal.filters import boxcar, lee
from sarforge.signal.scaling import LogScaling
from sarforge.transforms.views import ViewsConfig, make_views
from sarforge.transforms.windows import windows


def batch_of(is_complex, side):
    torch.manual_seed(0)
    count, keys = len(is_complex), torch.arange(len(is_complex)) * 977
    pixels = torch.randn(count, 2, side, side, dtype=torch.complex64) * torch.randn(side).exp()
    valid = torch.ones(count, side, side, dtype=torch.bool)
    return Batch(pixels, torch.tensor(is_complex), valid, keys, keys)


def views_of(batch, **config):
    views = make_views(batch, ViewsConfig(**config), LogScaling(), SampleRng(batch.keys))
    return [views.teacher, *views.student.values()]


def published_views(slc, draws):
    """One sample's, in float64 and with no short cut."""

    def crop(image, size):
        row, col = draws.integers(101 - size, 2)[0]
        return image[:, row : row + size, col : col + size]

    intensity = np.abs(slc) ** 2
    mean, second = (ndimage.uniform_filter(intensity**n, (1, 5, 5), mode="mirror") for n in (1, 2))
    weight = np.clip(second - 2 * mean**2, 0, None) / 2 / (second - mean**2)
    views = [crop(mean + weight * (intensity - mean), 64)]
    views += [crop(intensity, size) for size in (64, 32, 32, 32)]
    top, left = 50 - 24 - 16 + draws.integers(49, 2)[0]
    spectrum = np.fft.fftshift(np.fft.fft2(slc), (1, 2))
    look = np.abs(np.fft.ifft2(spectrum[:, top : top + 32, left : left + 32])) ** 2
    views.append(look * (intensity.mean((1, 2)) / look.mean((1, 2)))[:, None, None])
    draws.uniform(2, 32, 32)  # the speckle for data without phase
    shifts = [0, *(float(draws.uniform(low=0.2, high=0.5) * draws.chance(0.8)) for _ in range(5))]
    return [np.log10(1 + 10 * v**0.5) / 3 + shift for v, shift in zip(views, shifts, strict=True)]


def test_batched_views_equal_those_made_plainly_for_each_sample():
    batch = batch_of([True] * 40, 100)  # enough for some crops to touch an edge
    views = views_of(batch)
    for index, slc in enumerate(batch.pixels.numpy().astype(complex)):
        plain = published_views(slc, SampleRng(batch.keys[index, None]))
        for view, expected in zip(views, plain, strict=True):
            np.testing.assert_allclose(view[index], expected, rtol=0, atol=2e-5)


@pytest.mark.parametrize("config", [{}, {"flip": "both", "rotation_deg": 10, "contrast": 2}])
def test_a_samples_views_do_not_depend_on_its_batch(config):
    batch = batch_of([True, False, True], 66)
    alone = [views_of(batch[index : index + 1], **config) for index in range(3)]
    expected = [torch.cat(views) for views in zip(*alone, strict=True)]
    torch.testing.assert_close(views_of(batch, **config), expected)


@pytest.mark.parametrize("size", [1, 4, 6])
def test_windows_equal_slices_up_to_the_last_corner(size):
    image = torch.randn(3, 2, 9, 6).mT
    corners = torch.tensor([[0, 0], [0, 2], [6 - size, 9 - size]])
    slices = [i[:, r : r + size, c : c + size] for i, (r, c) in zip(image, corners, strict=True)]
    assert torch.equal(windows(image, size, corners), torch.stack(slices))


@pytest.mark.parametrize("speckle_filter", [boxcar, lee])
def test_filtering_a_window_with_its_margin_equals_filtering_the_whole(speckle_filter):
    intensity = batch_of([True], 16).pixels.abs() ** 2
    part = speckle_filter(intensity[..., 1:12, 3:15], 5, has_margin=True)
    torch.testing.assert_close(part, speckle_filter(intensity, 5)[..., 3:10, 5:13])

"""Views of a patch at a coarser resolution, with other speckle."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor


def _root_mean_intensity(pixels: Tensor) -> Tensor:
    norm = torch.linalg.vector_norm(torch.view_as_real(pixels).flatten(2), dim=2)
    return norm[..., None, None] / math.sqrt(pixels.shape[2] * pixels.shape[3])


def subaperture(pixels: Tensor, size: int, centres: Tensor) -> Tensor:
    """The amplitude image of a square window of the spectrum, at the patch's mean intensity.

    `pixels` is (batch, channels, rows, cols) complex, with a centred spectrum. `centres` is
    (batch, 2): the window's frequency bin along rows and columns. The result,
    (batch, channels, size, size), covers the same ground as the patch.
    """
    window = pixels.resolve_conj()
    wanted = _root_mean_intensity(window)
    bins = centres[:, :, None] + torch.arange(size, device=pixels.device) - size // 2
    # One axis at a time, so that the second transform is of the window's columns alone.
    for axis in (1, 0):
        spectrum = torch.fft.fft(window).mT
        index = bins[:, axis, None, :, None] % spectrum.shape[2]
        window = spectrum.gather(2, index.expand(-1, spectrum.shape[1], -1, spectrum.shape[3]))
    look = torch.fft.ifft2(window)
    return magnitude(look) * (wanted / _root_mean_intensity(look).clamp_min(1e-15))


def intensity_of(pixels: Tensor) -> Tensor:
    """Of complex pixels."""
    return torch.add(*torch.view_as_real(pixels.resolve_conj()).square().unbind(-1))


def magnitude(pixels: Tensor) -> Tensor:
    """`abs` of levelled complex pixels, without its costly guard against overflow."""
    return intensity_of(pixels).sqrt_()


def speckled(amplitude: Tensor, uniform: Tensor) -> Tensor:
    """`amplitude` under single-look speckle of mean intensity 1, made from `uniform` in [0, 1)."""
    return amplitude * torch.log1p(-uniform).neg().sqrt()


def subaperture_substitute(amplitude: Tensor, size: int, uniform: Tensor) -> Tensor:
    """For data without phase: the intensity averaged down to `size`, under fresh speckle."""
    return speckled(F.adaptive_avg_pool2d(amplitude.square(), size).sqrt(), uniform)

"""Views of a patch at a coarser resolution, with other speckle."""

import torch
import torch.nn.functional as F
from torch import Tensor


def _mean_intensity(amplitude: Tensor) -> Tensor:
    return amplitude.square().mean((2, 3), keepdim=True)


def subaperture(pixels: Tensor, size: int, centres: Tensor) -> Tensor:
    """The amplitude image of a square window of the spectrum, at the patch's mean intensity.

    `pixels` is (batch, channels, rows, cols) complex, with a centred spectrum. `centres` is
    (batch, 2): the window's frequency bin along rows and columns. The result,
    (batch, channels, size, size), covers the same ground as the patch.
    """
    batch, channels, rows, cols = pixels.shape
    bins = centres[:, :, None] + torch.arange(size, device=pixels.device) - size // 2
    index = (bins[:, 0, :, None] % rows) * cols + bins[:, 1, None, :] % cols
    spectrum = torch.fft.fft2(pixels).flatten(2)
    window = spectrum.gather(2, index.view(batch, 1, -1).expand(-1, channels, -1))
    amplitude = magnitude(torch.fft.ifft2(window.unflatten(2, (size, size))))
    gain = _mean_intensity(magnitude(pixels)) / _mean_intensity(amplitude).clamp_min(1e-30)
    return amplitude * gain.sqrt()


def magnitude(pixels: Tensor) -> Tensor:
    """`abs` of levelled complex pixels, without its costly guard against overflow."""
    return (pixels.real.square() + pixels.imag.square()).sqrt()


def speckled(amplitude: Tensor, uniform: Tensor) -> Tensor:
    """`amplitude` under single-look speckle of mean intensity 1, made from `uniform` in [0, 1)."""
    return amplitude * torch.log1p(-uniform).neg().sqrt()


def subaperture_substitute(amplitude: Tensor, size: int, uniform: Tensor) -> Tensor:
    """For data without phase: the intensity averaged down to `size`, under fresh speckle."""
    return speckled(F.adaptive_avg_pool2d(amplitude.square(), size).sqrt(), uniform)

"""A fast despeckling U-Net, which works at half resolution and whitens the speckle first."""

import math
from itertools import pairwise
from typing import Literal

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from sarforge.nets.backbones.unet import BackboneConfig, ReflectivityNetwork, conv, leaky
from sarforge.signal.filters import boxcar

_WHITENING = 0.6
"""The filter's side taps over the lag-1 correlation. It about undoes a Hamming window."""
_BLENDED_WINDOWS = (1, 3, 7)
_BLEND_GAIN = 4.0


class DespecklerConfig(BackboneConfig):
    """`width` is that of the finest level. `levels` counts the first halving too."""

    name: Literal["despeckler"] = "despeckler"
    blend: bool = False
    """Predict how much of each pixel, and of its local means, to keep, and then a correction.

    A multilook image is nearly right already, and a small network is slow to learn to copy it.
    """


def whitened(component: Tensor) -> Tensor:
    """The real or imaginary part of an SLC, with the correlation between neighbours taken out.

    A sensor's spectral window correlates them, which can halve the number of looks in an area.
    Squaring makes that loss final, so it is undone first. The correlation is found from the signs
    alone, by the arcsine law, so that bright targets do not sway it. The mean power is about kept.
    Both are (batch, 1, rows, cols).
    """
    signs = component.sign()
    rows = (signs[:, :, 1:] * signs[:, :, :-1], (0, 0, 1, -1), (0, 0, -1, 1))
    cols = (signs[..., 1:] * signs[..., :-1], (1, -1), (-1, 1))
    for agreement, before, after in (rows, cols):
        correlation = torch.sin(math.pi / 2 * agreement.mean((2, 3), keepdim=True))
        tap = _WHITENING * correlation
        power = 1 - 4 * tap * correlation + 2 * tap**2 * (1 + correlation**3)
        neighbours = F.pad(component, before) + F.pad(component, after)
        component = (component - tap * neighbours) * power.clamp_min(0.1).rsqrt()
    return component


class _DecoderLevel(nn.Module):
    def __init__(self, fine: int, coarse: int) -> None:
        super().__init__()
        self.narrow, self.refine = conv(coarse, fine, 1, gain=0.5), conv(fine, fine, gain=0.7)

    def forward(self, coarse: Tensor, skip: Tensor) -> Tensor:
        merged = skip + F.interpolate(self.narrow(coarse), scale_factor=2.0)
        return merged + leaky(self.refine(merged))


class Despeckler(ReflectivityNetwork):
    """Each 2×2 block of pixels is folded into channels, and the last layer unfolds the estimate."""

    Config = DespecklerConfig
    config: DespecklerConfig

    def __init__(self, config: DespecklerConfig) -> None:
        super().__init__(config)
        self.strides = tuple(2**level for level in range(1, config.levels + 1))
        self.outputs = ("reflectivity",)
        widths = [config.width, *[2 * config.width] * (config.levels - 1)]
        bands = config.channels * (2 if self.reads_phase else 1)
        self.stem = conv(9 * bands, config.width)
        self.encoder = nn.ModuleList(conv(*pair) for pair in pairwise([config.width, *widths]))
        self.bottom = conv(widths[-1], widths[-1], gain=0.5)
        self.decoder = nn.ModuleList(_DecoderLevel(*pair) for pair in reversed([*pairwise(widths)]))
        planes = 1 + len(_BLENDED_WINDOWS) * config.blend
        unfolded = conv(config.width, 4 * planes * config.channels, gain=0.05)
        self.output = nn.Sequential(unfolded, nn.PixelShuffle(2))

    def _folded(self, view: Tensor) -> Tensor:
        """Nine planes of each band at half resolution: each pixel's log power, the same with a
        floor near the level, which averages with less noise, and the log power of a 4×4 window.
        """
        scaling = self.config.scaling
        bands = torch.cat([view, whitened(view)], 1) if self.reads_phase else view
        power = bands * bands
        pixels = torch.cat([2 * scaling(bands), torch.log1p(power / 2)], 1)
        windows = 2 * scaling(F.avg_pool2d(power, 4, 2, 1).sqrt())
        folded = torch.cat([F.pixel_unshuffle(pixels, 2), windows], 1)
        return folded.to(memory_format=torch.channels_last)

    def decode(self, view: Tensor) -> list[Tensor]:
        features, skips = leaky(self.stem(self._folded(view.float()))), list[Tensor]()
        for layer in self.encoder:
            features = leaky(layer(F.avg_pool2d(features, 2) if skips else features))
            skips.append(features)
        maps = [skips.pop() + leaky(self.bottom(features))]
        for level in self.decoder:
            maps.insert(0, level(maps[0], skips.pop()))
        return maps

    def log_reflectivity(self, component: Tensor, maps: list[Tensor] | None = None) -> Tensor:
        if not self.config.blend:
            return super().log_reflectivity(component, maps)
        assert self.output is not None
        planes = _BLEND_GAIN * self.output((maps or self.decode(component))[0]).float()
        correction, *logits = planes.contiguous().split(self.config.channels, 1)
        power = component.float() ** 2
        means = torch.stack([boxcar(power, side) for side in _BLENDED_WINDOWS])
        return correction + (torch.stack(logits).softmax(0) * (means + 1e-4).log()).sum(0)

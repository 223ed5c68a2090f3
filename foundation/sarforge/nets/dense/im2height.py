"""IM2HEIGHT: a residual encoder-decoder from one image to heights, MERLIN-multitask's baseline."""

from itertools import pairwise
from typing import Literal

import torch
import torch.nn.functional as F
from pydantic import Field, PositiveInt
from torch import Tensor, nn

from sarforge.nets.base import Network, NetworkConfig
from sarforge.nets.dense.multitask import HEIGHT_UNIT_M
from sarforge.nets.layers.batch_norm import GlobalBatchNorm
from sarforge.signal.scaling import LogScaling


class Im2HeightConfig(NetworkConfig):
    """The sizes of IM2HEIGHT."""

    name: Literal["im2height"] = "im2height"
    widths: tuple[PositiveInt, ...] = Field((64, 128, 256, 512), min_length=1, max_length=7)
    """Of the encoder's blocks, each followed by a 2× pooling. The decoder mirrors them."""
    scaling: LogScaling = LogScaling()


class _Block(nn.Module):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.body = nn.Sequential(
            nn.Conv2d(inputs, outputs, 3, padding=1, bias=False),
            GlobalBatchNorm(outputs),
            nn.ReLU(inplace=True),
            nn.Conv2d(outputs, outputs, 3, padding=1, bias=False),
            GlobalBatchNorm(outputs),
        )
        self.shortcut = nn.Conv2d(inputs, outputs, 1) if inputs != outputs else nn.Identity()

    def forward(self, features: Tensor) -> Tensor:
        return F.relu(self.body(features) + self.shortcut(features))


class Im2Height(Network):
    """The decoder unpools to the places of the encoder's maxima. One skip joins the two ends."""

    Config = Im2HeightConfig
    config: Im2HeightConfig
    outputs = ("height_m",)

    def __init__(self, config: Im2HeightConfig) -> None:
        super().__init__()
        self.config, widths = config, config.widths
        self.multiple = 2 ** len(widths)
        self.strides = tuple(2**level for level in range(len(widths) + 1))
        self.encoder = nn.ModuleList(_Block(*io) for io in pairwise((config.channels, *widths)))
        self.bottom = _Block(widths[-1], widths[-1])
        self.decoder = nn.ModuleList(_Block(*io) for io in pairwise(widths[::-1]))
        self.decoder.append(_Block(2 * widths[0], widths[0]))
        self.output = nn.Conv2d(widths[0], 1, 1)

    def pyramid(self, pixels: Tensor) -> list[Tensor]:
        features = self.config.scaling(pixels).to(memory_format=torch.channels_last)
        encoded, maxima = [], []
        for block in self.encoder:
            encoded.append(block(features))
            features, places = F.max_pool2d(encoded[-1], 2, return_indices=True)
            maxima.append(places)
        maps = [self.bottom(features)]
        for block in self.decoder:
            features = F.max_unpool2d(maps[0], maxima.pop(), (2, 2))
            maps.insert(0, block(features if maxima else torch.cat([features, encoded[0]], 1)))
        return maps

    def predict(self, pixels: Tensor) -> dict[str, Tensor]:
        return {"height_m": HEIGHT_UNIT_M * self.output(self.pyramid(pixels)[0]).float()}

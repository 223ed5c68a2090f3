"""MERLIN's U-Net with heads for segmentation and height (Dalsasso et al., EUSAR 2024)."""

from itertools import pairwise
from typing import Literal, Self

import torch
import torch.nn.functional as F
from pydantic import Field, PositiveInt, model_validator
from torch import Tensor, nn

from sarforge.nets.backbones.unet import LEAK, BackboneConfig, UNet, conv, leaky

HEIGHT_UNIT_M = 10.0
"""Of a height head's last layer, so that buildings need outputs near 1."""


class HeadsConfig(BackboneConfig):
    """What a recipe chooses."""

    name: Literal["multitask"] = "multitask"
    segmentation_head: tuple[PositiveInt, ...] = (64, 32)
    """Widths of its 3×3 layers. With none, the U-Net's last layer gives the classes itself."""
    height_head: tuple[PositiveInt, ...] = Field((128, 96, 64), min_length=1)
    """Widths of its residual blocks."""
    head_stride: int = 1
    """The heads work on cells of this many pixels, and their results are interpolated."""

    @model_validator(mode="after")
    def _stride_is_a_level(self) -> Self:
        strides = [2**level for level in range(self.levels + 1)]
        if self.head_stride not in strides:
            raise ValueError(f"head_stride must be one of {strides}.")
        return self


class MultitaskConfig(HeadsConfig):
    """A task whose λ is 0 has no head."""

    classes: int = Field(2, ge=0, le=255)
    height: bool = True
    despeckle: bool = True


class _ResidualBlock(nn.Module):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.first, self.second = conv(inputs, outputs), conv(outputs, outputs, gain=0.5)
        self.shortcut = conv(inputs, outputs, size=1, gain=0.7)

    def forward(self, features: Tensor) -> Tensor:
        return leaky(self.second(leaky(self.first(features))) + self.shortcut(features))


class MultitaskNet(UNet):
    """The heads read the decoder maps of all levels, brought to one size and joined."""

    Config = MultitaskConfig
    config: MultitaskConfig

    def __init__(self, config: MultitaskConfig) -> None:
        super().__init__(config)
        if not config.despeckle:
            self.output = None
        joined = 3 * self.last_width + (2 * config.levels - 1) * config.width
        self.segmentation_head = self._segmentation_head(joined) if config.classes else None
        self.height_head = self._height_head(joined) if config.height else None
        heads = {
            "reflectivity": self.output,
            "probabilities": self.segmentation_head,
            "height_m": self.height_head,
        }
        self.outputs = tuple(name for name, head in heads.items() if head is not None)

    def _segmentation_head(self, joined: int) -> nn.Module:
        # Two classes need one logit.
        logits = 1 if self.config.classes == 2 else self.config.classes
        if not self.config.segmentation_head:
            return conv(self.last_width, logits, gain=0.1)
        widths, layers = (joined, *self.config.segmentation_head), nn.Sequential()
        for inputs, outputs in pairwise(widths):
            layers.extend([conv(inputs, outputs), nn.LeakyReLU(LEAK, inplace=True)])
        return layers.append(conv(widths[-1], logits, size=1, gain=0.1))

    def _height_head(self, joined: int) -> nn.Module:
        widths = (joined, *self.config.height_head)
        blocks = (_ResidualBlock(inputs, outputs) for inputs, outputs in pairwise(widths))
        return nn.Sequential(*blocks, conv(widths[-1], 1, size=1, gain=0.1))

    def joined(self, maps: list[Tensor]) -> Tensor:
        """The heads' input, from what `decode` gives."""
        rows, cols = (side // self.config.head_stride for side in maps[0].shape[2:])

        def resized(level: Tensor) -> Tensor:
            if level.shape[2] > rows:
                return F.avg_pool2d(level, level.shape[2] // rows)
            return _interpolated(level, (rows, cols))

        return torch.cat([resized(level) for level in maps], 1)

    def logits(self, maps: list[Tensor], joined: Tensor) -> Tensor:
        """(batch, classes, rows, cols) float32."""
        assert self.segmentation_head is not None
        logits = self.segmentation_head(joined if self.config.segmentation_head else maps[0])
        logits = _interpolated(logits.float(), maps[0].shape[2:])
        return F.pad(logits, (0, 0, 0, 0, 1, 0)) if self.config.classes == 2 else logits

    def height_m(self, maps: list[Tensor], joined: Tensor) -> Tensor:
        """(batch, 1, rows, cols) float32."""
        assert self.height_head is not None
        return HEIGHT_UNIT_M * _interpolated(self.height_head(joined).float(), maps[0].shape[2:])

    def predict_view(self, view: Tensor, maps: list[Tensor]) -> dict[str, Tensor]:
        predicted, joined = super().predict_view(view, maps), self.joined(maps)
        if self.segmentation_head is not None:
            predicted["probabilities"] = self.logits(maps, joined).softmax(1)
        if self.height_head is not None:
            predicted["height_m"] = self.height_m(maps, joined)
        return predicted


def _interpolated(maps: Tensor, size: tuple[int, ...]) -> Tensor:
    return maps if maps.shape[2:] == size else F.interpolate(maps, size, mode="bilinear")

"""Small networks from (features, log image) to a map of logits or of log heights."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from sarforge.inference.features import STRIDE


def _enlarged(maps: Tensor, factor: int, like: Tensor) -> Tensor:
    enlarged = F.interpolate(maps, scale_factor=factor, mode="bilinear")
    return enlarged[..., : like.shape[2], : like.shape[3]]


def _conv(inputs: int, outputs: int, stride: int = 1) -> nn.Sequential:
    layer = nn.Conv2d(inputs, outputs, 3, stride, padding=1, bias=False)
    return nn.Sequential(layer, nn.BatchNorm2d(outputs, momentum=0.2), nn.ReLU(inplace=True))


class Linear(nn.Module):
    """Sees the features alone."""

    def __init__(self, features: int, channels: int, outputs: int) -> None:
        super().__init__()
        self.output, self.gain = nn.Conv2d(features, outputs, 1), 16 / features**0.5
        nn.init.zeros_(self.output.weight)

    def forward(self, features: Tensor, image: Tensor) -> Tensor:
        return _enlarged(self.gain * self.output(features), STRIDE, image)


class Decoder(nn.Module):
    """Two layers on the features' grid, and two at full size that also see the image."""

    def __init__(self, features: int, channels: int, outputs: int) -> None:
        super().__init__()
        self.coarse = nn.Sequential(nn.Conv2d(features, 32, 1), nn.LeakyReLU(0.1), _conv(32, 16))
        self.fine, self.output = _conv(16 + channels, 16), nn.Conv2d(16, outputs, 1)

    def forward(self, features: Tensor, image: Tensor) -> Tensor:
        coarse = _enlarged(self.coarse(features), STRIDE, image)
        return self.output(self.fine(torch.cat([coarse, image], 1)))


class Scratch(nn.Module):
    """The from-scratch control: a four-level U-Net that sees the image alone."""

    def __init__(self, features: int, channels: int, outputs: int) -> None:
        super().__init__()
        self.down = nn.ModuleList(
            [
                _conv(channels, 16),
                _conv(16, 24, stride=2),
                nn.Sequential(_conv(24, 32, stride=2), _conv(32, 32)),
                nn.Sequential(_conv(32, 48, stride=2), _conv(48, 48)),
            ]
        )
        self.up = nn.ModuleList([_conv(48 + 32, 32), _conv(32 + 24, 16), _conv(16 + 16, 16)])
        self.output = nn.Conv2d(16, outputs, 1)

    def forward(self, features: Tensor, image: Tensor) -> Tensor:
        skips = []
        for layer in self.down:
            skips.append(image := layer(image))
        maps = skips.pop()
        for layer in self.up:
            skip = skips.pop()
            maps = layer(torch.cat([_enlarged(maps, 2, skip), skip], 1))
        return self.output(maps)

"""The from-scratch control, beside the heads that checkpoints can hold."""

import torch
from torch import Tensor, nn

from sarforge.nets.heads.dense import Decoder as Decoder
from sarforge.nets.heads.dense import Linear as Linear
from sarforge.nets.heads.dense import conv_relu, enlarged


class Scratch(nn.Module):
    """The from-scratch control: a four-level U-Net that sees the image alone."""

    def __init__(self, features: int, channels: int, outputs: int) -> None:
        super().__init__()
        self.down = nn.ModuleList(
            [
                conv_relu(channels, 16),
                conv_relu(16, 24, stride=2),
                nn.Sequential(conv_relu(24, 32, stride=2), conv_relu(32, 32)),
                nn.Sequential(conv_relu(32, 48, stride=2), conv_relu(48, 48)),
            ]
        )
        self.up = nn.ModuleList(
            [conv_relu(48 + 32, 32), conv_relu(32 + 24, 16), conv_relu(16 + 16, 16)]
        )
        self.output = nn.Conv2d(16, outputs, 1)

    def forward(self, features: Tensor, image: Tensor) -> Tensor:
        skips = []
        for layer in self.down:
            skips.append(image := layer(image))
        maps = skips.pop()
        for layer in self.up:
            skip = skips.pop()
            maps = layer(torch.cat([enlarged(maps, 2, skip), skip], 1))
        return self.output(maps)

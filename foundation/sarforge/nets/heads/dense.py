"""Heads from feature maps and the log image to a class or a height for each pixel.

Checkpoints hold these layers, so a head that computes something else needs a name of its own.
"""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from sarforge.signal.scaling import LogScaling

STRIDE = 4
"""Pixels for each cell of the grid on which heads read a frozen model's maps."""
_MAX_LOG_HEIGHT = 10.0


def head_image(pixels: Tensor) -> Tensor:
    """The log amplitude of levelled pixels, roughly centred and of unit spread."""
    return 8 * (LogScaling()(pixels) - 1 / 3)


def enlarged(maps: Tensor, factor: int, like: Tensor) -> Tensor:
    """`maps` interpolated by `factor`, and cut to the rows and columns of `like`."""
    maps = F.interpolate(maps, scale_factor=factor, mode="bilinear")
    return maps[..., : like.shape[2], : like.shape[3]]


def conv_relu(inputs: int, outputs: int, stride: int = 1) -> nn.Sequential:
    """A 3×3 convolution, a batch norm and a ReLU."""
    layer = nn.Conv2d(inputs, outputs, 3, stride, padding=1, bias=False)
    return nn.Sequential(layer, nn.BatchNorm2d(outputs, momentum=0.2), nn.ReLU(inplace=True))


class Linear(nn.Module):
    """Sees the features alone."""

    def __init__(self, features: int, channels: int, outputs: int) -> None:
        super().__init__()
        self.output, self.gain = nn.Conv2d(features, outputs, 1), 16 / features**0.5
        nn.init.zeros_(self.output.weight)

    def forward(self, features: Tensor, image: Tensor) -> Tensor:
        return enlarged(self.gain * self.output(features), STRIDE, image)


class Decoder(nn.Module):
    """Two layers on the features' grid, and two at full size that also see the image."""

    def __init__(self, features: int, channels: int, outputs: int) -> None:
        super().__init__()
        self.coarse = nn.Sequential(
            nn.Conv2d(features, 32, 1), nn.LeakyReLU(0.1), conv_relu(32, 16)
        )
        self.fine, self.output = conv_relu(16 + channels, 16), nn.Conv2d(16, outputs, 1)

    def forward(self, features: Tensor, image: Tensor) -> Tensor:
        coarse = enlarged(self.coarse(features), STRIDE, image)
        return self.output(self.fine(torch.cat([coarse, image], 1)))


LAYERS = {"linear": Linear, "decoder": Decoder}
"""What a checkpoint's dense head can be made of, by name."""


class DenseHead(nn.Module):
    """Standardises the features by those of the labelled scenes, and applies `layers`."""

    mean: Tensor
    spread: Tensor
    offset: Tensor
    """Added to the output: the mean of log(1 + h) for heights, and 0 for classes."""

    def __init__(self, layers: nn.Module, features: int) -> None:
        super().__init__()
        self.layers = layers
        self.register_buffer("mean", torch.zeros(features))
        self.register_buffer("spread", torch.ones(features))
        self.register_buffer("offset", torch.zeros(()))

    def forward(self, features: Tensor, image: Tensor) -> Tensor:
        """(batch, outputs, rows, cols) logits, or log(1 + h).

        `features` is (batch, features, ⌈rows / 4⌉, ⌈cols / 4⌉), and `image` is from `head_image`.
        """
        standard = (features - self.mean[:, None, None]) / self.spread[:, None, None]
        return self.layers(standard, image) + self.offset

    def height_m(self, features: Tensor, image: Tensor) -> Tensor:
        return self(features, image).clamp(0, _MAX_LOG_HEIGHT).expm1()

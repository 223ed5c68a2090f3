"""What turns an encoder's last map into its embedding."""

from collections.abc import Callable
from typing import Literal

import torch
from pydantic import Field, PositiveInt
from torch import Tensor, nn

from sarforge.errors import ConfigError
from sarforge.nets.base import NetworkConfig
from sarforge.nets.embedding.whitening import Whitening
from sarforge.nets.layers.mlp import mlp
from sarforge.nets.layers.reflection import reflected
from sarforge.signal.scaling import LogScaling


class EncoderConfig(NetworkConfig):
    """What the ViT and the convnet share: the log scale, and the embedding's settings."""

    scaling: LogScaling = LogScaling()
    window: int = Field(64, ge=8, le=1024)
    """Under `pooling: grid`, the side of the central square that the embedding describes."""
    neck: tuple[PositiveInt, ...] = ()
    """Widths of an MLP on the pooled features."""
    whitening: float | None = Field(None, ge=1e-4, le=1)
    """If set, the frozen embedding is whitened with this ε. Smaller is stronger."""
    whitening_of: Literal["features", "differences"] = "features"
    """Whose covariance is undone: the embeddings', or that of the gaps between two views."""
    mirror: Literal["none", "azimuth", "rows", "cols"] = "none"
    """The frozen embedding is the mean of an image's and that of its mirror image. Training turns
    "azimuth" into that axis of most of its samples.
    """
    layout: float = Field(0.0, ge=0, le=100)
    """Length of a second part of the frozen embedding, which keeps pose. The first has length 1."""
    layout_whitening: float = Field(0.05, ge=1e-4, le=1)
    """That part's ε."""


class Neck(nn.Sequential):
    """An MLP and a whitening on the pooled features. With neither, features pass unchanged."""

    def update_pair(self, first: Tensor, second: Tensor) -> None:
        """Show the whitening, if any, the embeddings of two views of the same samples."""
        if len(self) and isinstance(whitening := self[-1], Whitening):
            whitening.update_pair(first, second)

    watch_pair = update_pair


def build_neck(config: EncoderConfig, features: int) -> tuple[Neck, int]:
    """The neck, and the width of its output."""
    widths = [features, *config.neck]
    neck = Neck(*mlp(widths))
    if config.whitening is not None:
        neck.append(Whitening(widths[-1], config.whitening, config.whitening_of == "differences"))
    return neck, widths[-1]


def grid_cells(config: EncoderConfig, stride: int) -> int:
    """Cells of the last map under `pooling: grid`."""
    if config.window % stride:
        raise ConfigError(
            f"network.window: {config.window} is not a multiple of the token size, {stride}."
        )
    return (config.window // stride) ** 2


def centre_square(image: Tensor, side: int) -> Tensor:
    """Of the last two axes. A smaller image is mirrored out to it."""
    return centre_rectangle(image, side, side)


def centre_rectangle(image: Tensor, rows: int, cols: int) -> Tensor:
    """As `centre_square`. It can be traced with any image size."""
    for axis, side in ((-2, rows), (-1, cols)):
        # Halving a positive number rounds alike in Python and in ONNX.
        start = (image.shape[axis] + side) // 2 - side
        image = reflected(image, axis, torch.arange(side, device=image.device) + start)
    return image


def mirror_mean(encode: Callable[[Tensor], Tensor], image: Tensor, mirror: str) -> Tensor:
    """The mean of the features of an image and of its mirror image along that axis."""
    if mirror == "none":
        return encode(image)
    return (encode(image) + encode(image.flip(2 if mirror == "rows" else 3))) / 2

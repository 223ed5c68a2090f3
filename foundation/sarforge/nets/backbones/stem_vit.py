"""What `JointVit` and `PyramidVit` share: a decoder stage, and the parts of the embedding."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from sarforge.nets.base import Network
from sarforge.nets.embedding.layout import Layout
from sarforge.nets.embedding.neck import centre_rectangle, centre_square
from sarforge.nets.embedding.orientations import mean_over_orientations
from sarforge.nets.embedding.whitening import Whitening

STATISTICS = 40
"""Local statistics that the decoder predicts: 20 of the image, and 20 of another look."""


class Encoded(NamedTuple):
    """What the encoder makes of a log image."""

    stem: list[Tensor]
    """Maps at strides 4, 8 and 16."""
    tokens: Tensor
    """(batch, width, rows / 16, cols / 16)."""


class DecoderStage(nn.Module):
    """Doubles the resolution of a coarse map, adds a fine one, and mixes them."""

    def __init__(
        self, coarse: int, fine: int, width: int, convolution: Callable[[int, int], nn.Module]
    ) -> None:
        super().__init__()
        self.coarse, self.fine = nn.Conv2d(coarse, width, 1), nn.Conv2d(fine, width, 1)
        self.mix = convolution(width, width)

    def forward(self, coarse: Tensor, fine: Tensor) -> Tensor:
        enlarged = F.interpolate(self.coarse(coarse), scale_factor=2, mode="bilinear")
        return self.mix(enlarged + self.fine(fine))


class StemVit(Network):
    """A ViT on a convolutional stem. Attention fades with distance and there are no position
    embeddings, so a cell's features do not depend on where the image was cut.
    """

    config: Any
    neck: nn.Module
    layout: Layout
    neck_whitening: Whitening
    texture_whitening: Whitening
    strides = (4, 8, 16)
    multiple = 16
    margin = 64

    def _stem(self, image: Tensor) -> list[Tensor]:
        raise NotImplementedError

    def encode(self, image: Tensor, /) -> Encoded:
        """Of a log image."""
        raise NotImplementedError

    def describe(self, encoded: Encoded) -> list[Tensor]:
        """A window's learned features, layout and texture, before their whitenings."""
        layout = self.layout.projected(encoded.stem[1])
        return [self.neck(encoded.tokens.flatten(1)), layout, _texture(encoded.stem)]

    def _whitenings(self) -> list[Whitening]:
        return [self.neck_whitening, self.layout.whitening, self.texture_whitening]

    def _whitened_parts(self, image: Tensor) -> list[tuple[float, Tensor]]:
        """The lengths and unit vectors of `describe`'s parts. The texture is the whole image's."""
        config = self.config
        window = centre_square(image, config.window)
        mean = partial(mean_over_orientations, orientations=config.orientations)
        parts = mean(lambda view: self.describe(self.encode(view)), window)
        is_traced = torch.compiler.is_compiling() or torch.jit.is_tracing()
        if is_traced or image.shape != window.shape:
            rows, cols = ((s + self.multiple - 1) // self.multiple for s in image.shape[2:])
            whole = centre_rectangle(image, rows * self.multiple, cols * self.multiple)
            parts[2:] = mean(lambda view: [_texture(self._stem(view))], whole)
        units = [F.normalize(w(part)) for w, part in zip(self._whitenings(), parts, strict=True)]
        return list(zip((1, config.layout, config.texture), units, strict=True))


def _texture(stem: list[Tensor]) -> Tensor:
    return torch.cat([cells.mean((2, 3)) for cells in stem], 1)

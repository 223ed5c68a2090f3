"""What the ViT and the convnet share: the way from their last features to an embedding."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from sarforge.core.rng import SampleRng
from sarforge.errors import ConfigError
from sarforge.nets.base import Network
from sarforge.nets.embedding.layout import Layout
from sarforge.nets.embedding.neck import (
    EncoderConfig,
    build_neck,
    centre_square,
    grid_cells,
    mirror_mean,
)
from sarforge.nets.embedding.parts import joined_parts


class Encoder(Network):
    """A network that SAFE can train."""

    config: EncoderConfig
    width: int
    """Of the learned features. With `layout`, `encode` gives that part after them."""

    def _add_neck(self, features: int, stage_widths: Sequence[int], as_grid: bool) -> None:
        config = self.config
        self.embedded_side = config.window if as_grid else None
        cells = grid_cells(config, self.strides[-1]) if as_grid else 1
        self.neck, self.width = build_neck(config, cells * features)
        self.layout = None
        if config.layout:
            if not as_grid or len(stage_widths) < 2:
                raise ConfigError(
                    "network.layout needs pooling: grid, and convolutions at two resolutions "
                    "or more. Set it to 0."
                )
            self.layout = Layout(cells * stage_widths[-2], config.layout_whitening)

    def _through_neck(self, features: Tensor, maps: Sequence[Tensor]) -> Tensor:
        if self.layout is None:
            return self.neck(features)
        return torch.cat([self.neck(features), self.layout(maps[-2])], 1)

    def encode(
        self, image: Tensor, draws: SampleRng | None = None, token_drop: float = 0.0
    ) -> Tensor:
        """(batch, features) from a log image."""
        raise NotImplementedError

    def encode_views(
        self, views: Sequence[tuple[Tensor, SampleRng | None]], token_drop: float = 0.0
    ) -> list[Tensor]:
        """`encode` for each image and its draws. A network may do them all in one pass."""
        return [self.encode(image, rng, token_drop) for image, rng in views]

    def update_pair(self, first: Tensor, second: Tensor) -> None:
        """Show the whitenings what `encode` gave for two views of the same samples."""
        self.neck.update_pair(first[:, : self.width], second[:, : self.width])
        if self.layout is not None:
            self.layout.whitening.update_pair(first[:, self.width :], second[:, self.width :])

    watch_pair = update_pair

    def embed(self, pixels: Tensor) -> Tensor:
        pixels = centre_square(pixels, self.embedded_side) if self.embedded_side else pixels
        features = mirror_mean(self.encode, self.config.scaling(pixels), self.config.mirror)
        if self.layout is None:
            return features
        learned, layout = features[:, : self.width], features[:, self.width :]
        return joined_parts((1, F.normalize(learned)), (self.config.layout, F.normalize(layout)))

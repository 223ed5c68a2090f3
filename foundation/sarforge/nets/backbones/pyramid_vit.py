"""A ViT on a convolutional stem, with a decoder back to stride 4: maps and an embedding at once."""

from typing import Any, Literal, Self

import torch
import torch.nn.functional as F
from pydantic import Field, NonNegativeInt, PositiveInt, model_validator
from timm.models.vision_transformer import Block
from torch import Tensor, nn

from sarforge.core.rng import SampleRng
from sarforge.nets.backbones.public_stem import STRIDES, PublicStem
from sarforge.nets.backbones.stem_vit import STATISTICS, DecoderStage, Encoded, StemVit
from sarforge.nets.base import NetworkConfig
from sarforge.nets.embedding.extent import extent
from sarforge.nets.embedding.layout import Layout, max_pooled
from sarforge.nets.embedding.parts import joined_parts
from sarforge.nets.embedding.whitening import Whitening
from sarforge.nets.layers.batch_norm import GlobalBatchNorm, use_global_batch_norm
from sarforge.nets.layers.context import (
    brightness_context,
    fading_attention_bias,
    mean_of_like_cells,
)
from sarforge.nets.layers.mlp import mlp
from sarforge.signal.scaling import LogScaling

_LAYOUT_WIDTH = 512
_CONTEXT_SIGMAS = (0.5, 1.0, 2.0, 4.0)  # in cells of 8 pixels
_LIKE_SIGMA, _LIKE_TOLERANCE = 2.0, 0.3  # in cells of 16 pixels; in squared standard deviations


class PyramidVitConfig(NetworkConfig):
    """The sizes of a `PyramidVit`, and what its embedding is made of."""

    name: Literal["pyramid-vit"] = "pyramid-vit"
    channels: Literal[1] = 1
    scaling: LogScaling = LogScaling()
    stem: tuple[PositiveInt, PositiveInt, PositiveInt, PositiveInt] = (16, 32, 64, 128)
    """Widths of the convolutions at strides 2, 4, 8 and 16."""
    stem_depth: tuple[NonNegativeInt, NonNegativeInt] = (0, 1)
    """Further 3×3 convolutions at strides 4 and 8."""
    public_stem: str | None = None
    """A timm model whose maps join the stem's. `train.init` sets this, and gives its weights."""
    width: PositiveInt = 128
    depth: NonNegativeInt = 1
    heads: PositiveInt = 4
    decoder: PositiveInt = 64
    """Width of the decoded maps at strides 8 and 4."""
    neck: tuple[PositiveInt, ...] = Field((256, 128), min_length=1)
    """Widths of the MLP that reads the window's tokens side by side."""
    window: int = Field(64, ge=16, le=1024, multiple_of=16)
    """Side of the central square that the embedding's learned part and layout describe."""
    layout: float = Field(1.5, ge=0, le=100)
    """Length of the embedding's layout part. The learned part has length 1."""
    texture: float = Field(1.0, ge=0, le=100)
    """Length of its texture part, the mean of the stem's maps over the whole image."""
    extent: float = Field(2.0, ge=0, le=100)
    """Length of its part for an object's size. Use 0 if chips differ in size for no reason."""
    orientations: Literal[1, 8] = 8
    """With 8, the embedding is the mean over all quarter turns and mirror images."""

    @model_validator(mode="after")
    def _heads_divide_width(self) -> Self:
        if self.width % self.heads:
            raise ValueError(f"width ({self.width}) is not a multiple of heads ({self.heads}).")
        return self


def _convolution(inputs: int, outputs: int, stride: int = 1) -> nn.Sequential:
    """A strided kernel is even, so that each cell is centred on the pixels that it covers."""
    layer = nn.Conv2d(inputs, outputs, 2 + stride, stride, padding=1, bias=False)
    return nn.Sequential(layer, GlobalBatchNorm(outputs), nn.ReLU(inplace=True))


class PyramidVit(StemVit):
    """The one-channel network of the `safe-general` recipes."""

    Config = PyramidVitConfig
    config: PyramidVitConfig
    tile = 256

    def __init__(self, config: PyramidVitConfig) -> None:
        super().__init__()
        self.config, self.embedded_side, self.width = config, config.window, config.neck[-1]
        widths = list(config.stem[1:])
        self.stages = nn.ModuleList(
            nn.Sequential(
                _convolution(inputs, width, 2), *(_convolution(width, width) for _ in range(depth))
            )
            for inputs, width, depth in zip(
                (1, *config.stem), config.stem, (0, *config.stem_depth, 0), strict=False
            )
        )
        self.public = PublicStem(config.public_stem) if config.public_stem else None
        self.public_norms = nn.ModuleDict()
        if self.public is not None:
            use_global_batch_norm(self.public)
            for stride, width in self.public.widths.items():
                self.public_norms[str(stride)] = GlobalBatchNorm(width, affine=False)
                widths[STRIDES.index(stride)] += width
        self.to_tokens = nn.Linear(widths[2], config.width)
        self.blocks = nn.ModuleList(self._block() for _ in range(config.depth))
        self.norm = nn.LayerNorm(config.width)
        self.to_stride_8 = DecoderStage(config.width, widths[1], config.decoder, _convolution)
        self.to_stride_4 = DecoderStage(config.decoder, widths[0], config.decoder, _convolution)
        self.statistics = nn.Conv2d(config.decoder, STATISTICS, 1)
        cells = (config.window // self.multiple) ** 2
        self.neck = nn.Sequential(*mlp([cells * config.width, *config.neck]))
        self.neck_whitening = Whitening(self.width, 0.001, of_differences=True)
        self.layout = Layout(cells * widths[1], 0.005, _LAYOUT_WIDTH, max_pooled)
        self.texture_whitening = Whitening(sum(widths), 0.001)

    def _block(self) -> nn.Module:
        block: Any = Block(self.config.width, self.config.heads, mlp_ratio=2, qkv_bias=True)
        block.attn.fused_attn = False  # a training view has 16 tokens, too few for a fused kernel
        return block

    def _stem(self, image: Tensor) -> list[Tensor]:
        cells = image = 8 * (image - 1 / 3)
        maps = []
        for stage in self.stages:
            cells = stage(cells).contiguous(memory_format=torch.channels_last)
            maps.append(cells)
        maps = maps[1:]
        if self.public is not None:
            for stride, cells in self.public(image).items():
                index = STRIDES.index(stride)
                # Halved, their spread is about that of the rectified maps beside them.
                normed = self.public_norms[str(stride)](cells) / 2
                maps[index] = torch.cat([maps[index], normed.to(maps[index].dtype)], 1)
        return maps

    def encode(
        self, image: Tensor, draws: SampleRng | None = None, token_drop: float = 0.0
    ) -> Encoded:
        """Of a log image. With `draws`, each sample has a share of its tokens blanked."""
        stem = self._stem(image)
        tokens = self.to_tokens(stem[-1].flatten(2).transpose(1, 2))
        if draws is not None and token_drop > 0:
            tokens = tokens * ~draws.chance(token_drop, tokens.shape[1], 1)
        bias = fading_attention_bias(stem[-1], self.config.heads).to(tokens.dtype)
        for block in self.blocks:
            tokens = block(tokens, attn_mask=bias)
        return Encoded(stem, self.norm(tokens).transpose(1, 2).unflatten(2, stem[-1].shape[2:]))

    def decode(self, encoded: Encoded) -> tuple[Tensor, Tensor]:
        """The decoded maps at strides 8 and 4."""
        middle = self.to_stride_8(encoded.tokens, encoded.stem[1])
        return middle, self.to_stride_4(middle, encoded.stem[0])

    def pyramid(self, pixels: Tensor) -> list[Tensor]:
        """The decoder's last map and the statistics that it predicts, then ever wider context.

        From a few labels these serve better than the tokens, which tell images apart more than
        kinds of ground. The stem's finest map joins at stride 8, and a public stem's at each.
        """
        image = self.config.scaling(pixels)
        encoded = self.encode(image)
        decoded = self.decode(encoded)[1]
        statistics = self.statistics(decoded)
        texture, middle = F.avg_pool2d(encoded.stem[0], 2), F.avg_pool2d(statistics, 2)
        coarse = F.avg_pool2d(torch.cat([middle, texture], 1), 2)
        surface = coarse[:, STATISTICS // 2 : STATISTICS]  # of the unseen view, so without speckle
        maps = [
            [decoded, statistics],
            [
                texture,
                F.avg_pool2d(middle, 3, 1, 1, count_include_pad=False),
                8 * brightness_context(image - 1 / 3, 8, _CONTEXT_SIGMAS).to(middle.dtype),
            ],
            [mean_of_like_cells(coarse, surface, _LIKE_SIGMA, _LIKE_TOLERANCE).to(coarse.dtype)],
        ]
        if self.public is not None:
            for index in (1, 2):
                if STRIDES[index] in self.public.widths:
                    maps[index].append(encoded.stem[index][:, self.config.stem[index + 1] :])
        return [torch.cat(parts, 1) for parts in maps]

    def update_whitenings(self, first: list[Tensor], second: list[Tensor]) -> None:
        """Show the whitenings what `describe` gave for two views of the same samples."""
        for whitening, one, other in zip(self._whitenings(), first, second, strict=True):
            whitening(one)
            whitening.update_pair(one, other)

    watch_parts = update_whitenings

    def embed(self, pixels: Tensor) -> Tensor:
        parts = self._whitened_parts(self.config.scaling(pixels))
        return joined_parts(*parts, (self.config.extent, extent(pixels).to(parts[0][1].dtype)))

"""A ViT on a convolutional stem that sees one to four channels together (see docs/features.md)."""

import math
from typing import Any, Literal, Self

import torch
import torch.nn.functional as F
from pydantic import Field, NonNegativeInt, PositiveInt, model_validator
from timm.models.vision_transformer import Block
from torch import Tensor, nn

from sarforge.core.rng import SampleRng
from sarforge.nets.backbones.stem_vit import STATISTICS, DecoderStage, Encoded, StemVit
from sarforge.nets.base import NetworkConfig
from sarforge.nets.embedding.layout import Layout, max_pooled
from sarforge.nets.embedding.parts import joined_parts
from sarforge.nets.embedding.ratios import channel_ratios
from sarforge.nets.embedding.surround import surround
from sarforge.nets.embedding.whitening import Whitening, update_together
from sarforge.nets.layers.context import fading_attention_bias
from sarforge.nets.layers.readout import MapsConfig, feature_maps
from sarforge.signal.scaling import LogScaling

SLOTS = 4


class JointVitConfig(NetworkConfig):
    """The sizes of a `JointVit`, and what its maps and its embedding are made of."""

    name: Literal["joint-vit"] = "joint-vit"
    channels: Literal[4] = 4
    scaling: LogScaling = LogScaling()
    stem: tuple[PositiveInt, PositiveInt, PositiveInt, PositiveInt] = (16, 48, 96, 128)
    """Widths at strides 2, 4, 8 and 16. The last is that of the tokens."""
    stem_depth: tuple[NonNegativeInt, NonNegativeInt] = (1, 1)
    """Residual convolutions at strides 4 and 8."""
    depth: NonNegativeInt = 1
    heads: PositiveInt = 4
    decoder: tuple[PositiveInt, PositiveInt] = (128, 32)
    """Widths at strides 8 and 4."""
    taught: PositiveInt = 128
    """Principal components of the teacher's map that the stride-8 decoder predicts."""
    neck: tuple[PositiveInt, PositiveInt] = (256, 128)
    """Widths of the MLP that reads the window's tokens side by side."""
    window: int = Field(64, ge=16, le=1024, multiple_of=16)
    """Side of the training patch, and of the central square that the embedding looks at most."""
    maps: MapsConfig = MapsConfig()
    layout: float = Field(1.0, ge=0, le=100)
    """Length of the embedding's part for where things lie. The learned part has length 1."""
    texture: float = Field(1.5, ge=0, le=100)
    """Length of its part for texture, the mean of the stem's maps over the whole image."""
    surround: float = Field(1.5, ge=0, le=100)
    """Length of its part for bright structure around the window, where there is any."""
    ratios: float = Field(1.0, ge=0, le=100)
    """Length of its part for the ratios between channels, where these are about 6 dB."""
    orientations: Literal[1, 8] = 8
    """With 8, the embedding is the mean over all quarter turns and mirror images."""

    @model_validator(mode="after")
    def _heads_divide_width(self) -> Self:
        if self.stem[-1] % self.heads:
            raise ValueError(f"{self.heads} heads do not divide the width, {self.stem[-1]}.")
        return self


class _Convolution(nn.Conv2d):
    """With a ReLU and no norm, so that brightness survives and workers exchange nothing.

    A strided kernel is even, which centres each cell on the pixels that it covers.
    """

    def __init__(self, inputs: int, outputs: int, stride: int = 1) -> None:
        super().__init__(inputs, outputs, 2 + stride, stride, padding=1)

    def reset_parameters(self) -> None:
        assert self.bias is not None
        nn.init.kaiming_normal_(self.weight, nonlinearity="relu")
        nn.init.zeros_(self.bias)

    def forward(self, input: Tensor) -> Tensor:
        return super().forward(input).relu_()


class _Residual(_Convolution):
    def forward(self, input: Tensor) -> Tensor:
        return input + super().forward(input)


class JointVit(StemVit):
    """Fewer than four channels are repeated. The stem reads their mean, which has less speckle than
    any one, and their differences from it.
    """

    Config = JointVitConfig
    config: JointVitConfig
    joins_channels = True
    tile = 512

    def __init__(self, config: JointVitConfig) -> None:
        super().__init__()
        self.config, self.embedded_side = config, config.window
        widths, width, (middle, fine) = config.stem, config.stem[-1], config.decoder
        self.entry = first = _Convolution(SLOTS, widths[0], 2)
        with torch.no_grad():  # so that differences do no harm to a model that never saw any
            first.weight[:, 0] *= math.sqrt(SLOTS)
            first.weight[:, 1:] = 0
        self.stages = nn.ModuleList(
            nn.Sequential(_Convolution(inputs, w, 2), *(_Residual(w, w) for _ in range(depth)))
            for inputs, w, depth in zip(widths, widths[1:], (*config.stem_depth, 0), strict=False)
        )
        self.to_tokens = nn.Linear(width, width)
        self.blocks = nn.ModuleList(
            Block(width, config.heads, mlp_ratio=2, qkv_bias=True) for _ in range(config.depth)
        )
        self.norm = nn.LayerNorm(width)
        self.to_stride_8 = DecoderStage(width, widths[1] + widths[2], middle, _Convolution)
        self.to_stride_4 = DecoderStage(middle, widths[1], fine, _Convolution)
        self.taught = nn.Conv2d(middle, config.taught, 1)
        self.statistics = nn.Conv2d(fine, STATISTICS, 1)
        cells, (hidden, learned) = (config.window // 16) ** 2, config.neck
        self.neck = nn.Sequential(
            nn.Linear(cells * width, hidden),
            nn.LayerNorm(hidden),
            nn.GELU(),
            nn.Linear(hidden, learned),
        )
        self.layout = Layout(cells * widths[2], 0.003, 512, max_pooled)
        self.neck_whitening = Whitening(learned, 0.003)
        self.texture_whitening = Whitening(sum(widths[1:]), 0.003, of_differences=True)

    def log_image(self, pixels: Tensor) -> Tensor:
        """(batch, 4, rows, cols) of one to four levelled channels."""
        image = self.config.scaling(pixels)
        return torch.cat([image] * -(-SLOTS // image.shape[1]), 1)[:, :SLOTS]

    def _entered(self, image: Tensor) -> Tensor:
        """The stride-2 map of four channels of about unit spread."""
        mean = image.mean(1, keepdim=True)
        planes = torch.cat([mean, (image - mean)[:, 1:]], 1)
        return self.entry(planes.contiguous(memory_format=torch.channels_last))

    def _stem(self, image: Tensor) -> list[Tensor]:
        cells, maps = self._entered(_standardised(image)), []
        for stage in self.stages:
            maps.append(cells := stage(cells))
        return maps

    def _finest_map(self, grey: Tensor) -> Tensor:
        return self.stages[0](self._entered(grey.expand(-1, SLOTS, -1, -1)))

    def encode(
        self, image: Tensor, rng: SampleRng | None = None, token_drop: float = 0.0
    ) -> Encoded:
        """Of a `log_image`. With `rng`, each sample has a share of its tokens blanked."""
        stem = self._stem(image)
        tokens = self.to_tokens(stem[-1].flatten(2).transpose(1, 2))
        if rng is not None:
            tokens = tokens * ~rng.chance(token_drop, tokens.shape[1], 1)
        bias = fading_attention_bias(stem[-1], self.config.heads).to(tokens.dtype)
        block: Any
        for block in self.blocks:
            block.attn.fused_attn = not self.training  # a patch has too few tokens to gain by it
            tokens = block(tokens, attn_mask=bias[None])
        return Encoded(stem, self.norm(tokens).transpose(1, 2).unflatten(2, stem[-1].shape[2:]))

    def decode(self, encoded: Encoded) -> tuple[Tensor, Tensor]:
        """The predicted teacher's map at stride 8, and the predicted statistics at stride 4."""
        fine, middle, _ = encoded.stem
        middle = self.to_stride_8(encoded.tokens, torch.cat([F.avg_pool2d(fine, 2), middle], 1))
        return self.taught(middle), self.statistics(self.to_stride_4(middle, fine))

    def pyramid(self, pixels: Tensor) -> list[Tensor]:
        """The maps that `config.maps` describes."""
        image = self.log_image(pixels)
        taught, statistics = self.decode(self.encode(image))
        unseen = statistics[:, STATISTICS // 2 :]
        return feature_maps(self.config.maps, _standardised(image), taught, unseen)

    def hidden_maps(self, pixels: Tensor) -> list[Tensor]:
        """The encoder's own maps at `strides`, for a deep head with many labels to learn from."""
        (fine, middle, coarse), tokens = self.encode(self.log_image(pixels))
        return [fine, middle, torch.cat([coarse, tokens.to(coarse.dtype)], 1)]

    def update_whitenings(self, first: list[Tensor], second: list[Tensor]) -> None:
        """Show the whitenings what `describe` gave for two views of the same samples."""
        update_together(self._whitenings(), first, second)

    def embed(self, pixels: Tensor) -> Tensor:
        """The parts that the config gives a length, side by side."""
        image, config = self.log_image(pixels), self.config
        parts = [(length, units.float()) for length, units in self._whitened_parts(image)]
        around = surround(_standardised(image), config.window, self._finest_map).float()
        ratios = channel_ratios(image, config.scaling).float()
        return joined_parts(*parts, (config.surround, around), (config.ratios, ratios))


def _standardised(image: Tensor) -> Tensor:
    """A log image with 0 at about the level, and a spread of about 1."""
    return 8 * (image - 1 / 3)

"""A network that was trained on photographs, read in the way that serves SAR best."""

import math
from typing import Any, Literal

import torch
import torch.nn.functional as F
from pydantic import Field, PositiveFloat, PositiveInt
from torch import Tensor

from sarforge.nets.backbones.timm_model import create_timm, first_cell_offset, stage_maps
from sarforge.nets.base import Network, NetworkConfig

Size = Literal[
    "img_size", "patch_size", "embed_dim", "depth", "num_heads", "mlp_ratio", "reg_tokens"
]
"""The arguments of timm that a config may set. Others could make it read a file."""
_STRIDES, _TOKEN_STRIDE = (4, 8, 16), 8
LOG_SPREAD = 1.2
"""Of ln(amplitude) over a typical scene."""
_CHIP_SIDE, _CHIP_TOKENS = 128, 8
MIXES = {
    1: ((1,), (1,), (1,)),
    2: ((1, 0), (0, 1), (1, 0)),
    3: ((1, 0, 0), (0, 1, 0), (0, 0, 1)),
    4: ((0.75, 0.25, 0, 0), (0, 0.5, 0.5, 0), (0, 0, 0.25, 0.75)),
}
"""For each count of channels, their shares in red, green and blue."""


class PublicConfig(NetworkConfig):
    """A timm architecture. `sarforge.models.public` finds its weights."""

    name: Literal["public"] = "public"
    channels: Literal[4] = 4
    model: str
    """timm's name for it, with or without a weights tag: "resnet18" or "resnet18.a1_in1k"."""
    sizes: dict[Size, PositiveInt | PositiveFloat] = Field(default_factory=dict)
    """Those that differ from the architecture's own."""


class PublicModel(Network):
    """The channels' log amplitudes are the colours of a picture.

    A plain ViT gives one map at stride 8: the blocks that end each quarter of its depth, side by
    side, of the picture enlarged to make a patch of each cell. Any other network gives its stages
    at strides 4, 8 and 16, since later ones describe the objects of photographs.
    """

    Config = PublicConfig
    config: PublicConfig
    joins_channels = True

    def __init__(self, config: PublicConfig) -> None:
        super().__init__()
        self.config = config
        self.backbone: Any = create_timm(config.model, **config.sizes)
        is_dynamic = getattr(self.backbone, "dynamic_img_size", False)
        self.is_vit = is_dynamic and hasattr(self.backbone, "blocks")
        defaults = self.backbone.pretrained_cfg
        self.size: int | None = None
        """The side of the picture, for a network that takes no other."""
        if self.is_vit:
            depth = len(self.backbone.blocks)
            self.patch = self.backbone.patch_embed.feat_ratio()
            self.layers = sorted({math.ceil(depth * quarter / 4) - 1 for quarter in (1, 2, 3, 4)})
            self.strides, self.tile = (_TOKEN_STRIDE,), 256
        elif defaults.get("fixed_input_size"):
            self.size, self.tile = config.sizes.get("img_size", defaults["input_size"][1]), 128
            self._choose_stages()
        else:
            self.margin = 64
            self._choose_stages()

    @torch.no_grad()
    def _choose_stages(self) -> None:
        side = self.size or _CHIP_SIDE
        maps = stage_maps(self.backbone.eval(), torch.zeros(1, 3, side, side))
        self.backbone.train()
        deepest = {2 ** round(math.log2(side / m.shape[2])): i for i, m in enumerate(maps)}
        self.strides = tuple(stride for stride in _STRIDES if stride in deepest) or (min(deepest),)
        self.layers = [deepest[stride] for stride in self.strides]

    def first_centre(self, stride: int) -> float:
        offset = 0 if self.size or self.is_vit else first_cell_offset(self.backbone)
        return (1 + offset) * (stride - 1) / 2

    def picture(self, pixels: Tensor) -> Tensor:
        """(batch, 3, rows, cols) of about unit spread, within the range that the network knows."""
        limit = 2 if self.is_vit else 3
        bound = math.exp(limit * LOG_SPREAD)
        channels = (pixels.abs().clamp(1 / bound, bound).log() / LOG_SPREAD).unbind(1)
        colours: list[Any] = [
            sum(share * channel for share, channel in zip(mix, channels, strict=True) if share)
            for mix in MIXES[len(channels)]
        ]
        return torch.stack(colours, 1)

    def _maps(self, picture: Tensor) -> list[Tensor]:
        if self.is_vit:
            return [torch.cat(stage_maps(self.backbone, picture, self.layers), 1)]
        picture = picture.contiguous(memory_format=torch.channels_last)
        return stage_maps(self.backbone, picture, self.layers)

    def pyramid(self, pixels: Tensor) -> list[Tensor]:
        """The image may have any size. Its far edges are repeated to fill the last cells."""
        coarsest = self.strides[-1]
        rows, cols = ((side + coarsest - 1) // coarsest * coarsest for side in pixels.shape[2:])
        padding = (0, cols - pixels.shape[3], 0, rows - pixels.shape[2])
        picture = F.pad(self.picture(pixels), padding, mode="replicate")
        if self.is_vit:
            patches = [side // _TOKEN_STRIDE * self.patch for side in (rows, cols)]
            return self._maps(F.interpolate(picture, patches, mode="bilinear"))
        if self.size is None:
            return self._maps(picture)
        maps = self._maps(resized(picture, self.size, self.size))
        return [resized(m, rows // s, cols // s) for m, s in zip(maps, self.strides, strict=True)]

    def descriptions(self, pixels: Tensor) -> list[Tensor]:
        """Three (batch, features) of unit length: a fine grid, a coarse one, and the maps' means.

        Chips are resized to 128², and the last two maps are pooled over 2×2 cells. A ViT sees 8×8
        patches, which are pooled to 4×4 and 2×2.
        """
        side = self.patch * _CHIP_TOKENS if self.is_vit else self.size or _CHIP_SIDE
        maps = self._maps(resized(self.picture(pixels), side, side))[-2:]
        fine = F.avg_pool2d(maps[0], 2)
        coarse = F.avg_pool2d(maps[1] if maps[1:] else fine, 2)
        means = torch.cat([cells.mean((2, 3)) for cells in maps], 1)
        return [F.normalize(part.flatten(1)) for part in (fine, coarse, means)]

    def embed(self, pixels: Tensor) -> Tensor:
        """The fine grid tells objects apart, and the means tell kinds of ground apart."""
        fine, _, means = self.descriptions(pixels)
        return torch.cat([fine, means], 1)


def resized(maps: Tensor, rows: int, cols: int) -> Tensor:
    """Bilinear resizing with antialiasing, as two matrix products, which ONNX has at any size."""

    def weights(new: int, old: int) -> Tensor:
        old_side, new_side = (torch.full((), n, device=maps.device).float() for n in (old, new))
        step = old_side / new_side
        wanted, known = (torch.arange(n, device=maps.device) + 0.5 for n in (new, old))
        tent = (1 - (wanted[:, None] * step - known).abs() / step.clamp_min(1)).clamp_min(0)
        return (tent / tent.sum(1, keepdim=True)).to(maps.dtype)

    return weights(rows, maps.shape[2]) @ maps @ weights(cols, maps.shape[3]).T

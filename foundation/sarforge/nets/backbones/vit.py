"""A timm vision transformer that can drop tokens, with an optional convolutional stem."""

from collections.abc import Sequence
from typing import Any, Literal

import timm
import torch
from pydantic import Field, PositiveInt
from timm.models.vision_transformer import Block, VisionTransformer
from torch import Tensor, nn

from sarforge.core.rng import SampleRng
from sarforge.errors import ConfigError
from sarforge.nets.backbones.convnet import ConvStages
from sarforge.nets.backbones.encoder import Encoder
from sarforge.nets.embedding.neck import EncoderConfig, centre_square
from sarforge.nets.layers.vit_block import VitBlock, pack, unpack


class VitConfig(EncoderConfig):
    """A plain ViT's name in timm, and the sizes that differ from timm's."""

    name: Literal["vit"] = "vit"
    size: str = "vit_tiny_patch16_224"
    """A timm ViT. The patch and image sizes in its name are not used."""
    width: PositiveInt | None = None
    depth: PositiveInt | None = None
    heads: PositiveInt | None = None
    mlp_ratio: float | None = Field(None, gt=0)
    patch: PositiveInt = 8
    """Side of a token in pixels, where there is no stem."""
    stem: tuple[PositiveInt, ...] = ()
    """Widths of the convolutions that make the tokens. Each wider one halves the resolution."""
    image: PositiveInt | None = 64
    """The side that position embeddings are learned at, and resampled from. None has none."""
    pooling: Literal["token", "mean", "grid"] = "token"
    """The class token, the mean of the patch tokens, or those of `window` side by side."""
    drop_path: float = Field(0.1, ge=0, lt=1)
    """Stochastic depth of the last block; it rises from 0 at the first."""


class _Stem(nn.Module):
    """Takes the place of timm's patch embedding."""

    def __init__(self, stages: ConvStages, features: int, width: int, grid_size: Any) -> None:
        super().__init__()
        self.stages, self.proj, self.grid_size = stages, nn.Linear(features, width), grid_size


class Vit(Encoder):
    """SAFE's network. Its maps are those of the stem, if any, and the patch tokens."""

    Config = VitConfig
    config: VitConfig
    tile = 128

    def __init__(self, config: VitConfig) -> None:
        super().__init__()
        self.config = config
        stages = ConvStages(config.channels, config.stem) if config.stem else None
        self.multiple = stages.strides[-1] if stages else config.patch
        self.strides = stages.strides if stages else (config.patch,)
        self.timm_arguments = _timm_arguments(config, self.multiple)
        self.backbone: Any = _create(config.size, self.timm_arguments)
        self.backbone.blocks = nn.ModuleList(VitBlock(block) for block in self.backbone.blocks)
        features = self.backbone.embed_dim
        self._add_neck(features, stages.widths if stages else (), config.pooling == "grid")
        has_extras = stages or len(self.neck) or self.embedded_side or config.mirror != "none"
        self.timm_name = None if has_extras else config.size
        if stages:
            grid_size = self.backbone.patch_embed.grid_size
            self.backbone.patch_embed = _Stem(stages, config.stem[-1], features, grid_size)

    def first_centre(self, stride: int) -> float:
        return 0.0 if self.config.stem else super().first_centre(stride)

    def scale(self, pixels: Tensor) -> Tensor:
        return self.config.scaling(pixels)

    def _tokens(self, image: Tensor) -> tuple[Tensor, list[Tensor]]:
        """Tokens with their positions, class token first; and the stem's maps."""
        embedding = self.backbone.patch_embed
        maps = embedding.stages(image) if self.config.stem else []
        grid = embedding.proj(maps[-1].permute(0, 2, 3, 1)) if maps else embedding(image)
        return self.backbone.norm_pre(self.backbone._pos_embed(grid.contiguous())), maps

    def _gains(self, rng: SampleRng | None, device: torch.device) -> Tensor | None:
        """(batch, blocks − 1, 2) factors of stochastic depth. The first block is never dropped."""
        later = len(self.backbone.blocks) - 1
        if rng is None or not later or not self.config.drop_path:
            return None
        rates = torch.arange(1, later + 1, device=device)[:, None] * (self.config.drop_path / later)
        return (rng.uniform(later, 2) >= rates) / (1 - rates)

    def _transform(
        self, batches: list[Tensor], gains: list[Tensor | None], first_only: bool
    ) -> list[Tensor]:
        """Batches of several token counts share all but attention, which saves a GPU launches."""

        def gain(every: Tensor | None, block: int) -> Tensor | None:
            return None if every is None or block == 0 else every[:, block - 1]

        *earlier, last = self.backbone.blocks
        shapes = [(len(b), b.shape[1]) for b in batches] if len(batches) > 1 and earlier else []
        tokens, shared = pack(batches) if shapes else batches[0], gains[0]
        if shapes and shared is not None:
            pairs = zip(gains, shapes, strict=True)
            shared = torch.cat([g.repeat_interleave(n, 0) for g, (_, n) in pairs if g is not None])
        for index, block in enumerate(earlier):
            tokens = block(tokens, gain(shared, index), packed=shapes)
        batches = unpack(tokens, shapes) if shapes else [tokens, *batches[1:]]
        return [
            self.backbone.norm(last(tokens, gain(own, len(earlier)), first_only))
            for tokens, own in zip(batches, gains, strict=True)
        ]

    def encode(
        self, image: Tensor, draws: SampleRng | None = None, token_drop: float = 0.0
    ) -> Tensor:
        """With `draws`, each sample drops tokens and paths."""
        return self.encode_views([(image, draws)], token_drop)[0]

    def encode_views(
        self, views: Sequence[tuple[Tensor, SampleRng | None]], token_drop: float = 0.0
    ) -> list[Tensor]:
        prefix, by_token = self.backbone.num_prefix_tokens, self.config.pooling == "token"
        batches, gains, layouts = [], [], []
        for image, rng in views:
            image = centre_square(image, self.embedded_side) if self.embedded_side else image
            tokens, maps = self._tokens(image)
            count, kept = tokens.shape[1] - prefix, None
            if rng is not None and token_drop > 0:
                kept = rng.uniform(count).argsort(1)[:, : max(1, round(count * (1 - token_drop)))]
                places = (kept + prefix)[..., None].expand(-1, -1, tokens.shape[2])
                tokens = torch.cat([tokens[:, :prefix], tokens.gather(1, places)], dim=1)
            batches.append(tokens)
            gains.append(self._gains(rng, tokens.device))
            layouts.append((kept, count, maps))
        features = []
        for tokens, (kept, count, maps) in zip(
            self._transform(batches, gains, first_only=by_token), layouts, strict=True
        ):
            if self.embedded_side:
                cells = _in_place(tokens[:, prefix:], kept, count)
                features.append(self._through_neck(cells.flatten(1), maps))
            else:
                features.append(self.neck(tokens[:, 0] if by_token else tokens[:, prefix:].mean(1)))
        return features

    def pyramid(self, pixels: Tensor) -> list[Tensor]:
        tokens, maps = self._tokens(self.scale(pixels))
        patches = self._transform([tokens], [None], False)[0][:, self.backbone.num_prefix_tokens :]
        grid = [side // self.multiple for side in pixels.shape[2:]]
        return [*maps[:-1], patches.transpose(1, 2).unflatten(2, grid)]


def _in_place(tokens: Tensor, kept: Tensor | None, count: int) -> Tensor:
    """Each token back in its cell, scaled as by dropout, and zeros in the cells of dropped ones."""
    if kept is None:
        return tokens
    cells = tokens.new_zeros(len(tokens), count, tokens.shape[2])
    return cells.scatter(1, kept[..., None].expand_as(tokens), tokens * (count / kept.shape[1]))


def _timm_arguments(config: VitConfig, patch: int) -> dict[str, Any]:
    sizes = {
        "embed_dim": config.width,
        "depth": config.depth,
        "num_heads": config.heads,
        "mlp_ratio": config.mlp_ratio,
    }
    return {
        "img_size": max(config.image or 0, patch),
        "patch_size": patch,
        "in_chans": config.channels,
        "num_classes": 0,
        "dynamic_img_size": True,
        "pos_embed": "learn" if config.image else "none",
        "class_token": True,
        "global_pool": "token" if config.pooling == "token" else "avg",
        "fc_norm": False,
        **{name: value for name, value in sizes.items() if value is not None},
    }


def _create(size: str, arguments: dict[str, Any]) -> Any:
    unsuitable = ConfigError(
        f"network.size: '{size}' is not one of timm's plain ViTs. "
        "Try vit_tiny_patch16_224, vit_small_patch16_224 or vit_base_patch16_224."
    )
    if size.partition(".")[0] not in timm.list_models(module="vision_transformer"):
        raise unsuitable
    try:
        backbone = timm.create_model(size, **arguments)
    except AssertionError as error:
        raise ConfigError(f"network: timm cannot build {size} with these sizes: {error}") from None
    if not isinstance(backbone, VisionTransformer) or any(
        type(block) is not Block or type(block.attn) is not timm.layers.Attention
        for block in backbone.blocks
    ):
        raise unsuitable
    return backbone

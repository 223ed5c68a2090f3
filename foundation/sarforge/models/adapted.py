"""A pretrained network under a head that `sarforge adapt` has fitted (see docs/adapt.md).

These networks apply `sarforge.inference.features` to another network, so they stand above `nets`.
"""

import logging
from typing import Any, Literal

import torch
import torch.nn.functional as F
from pydantic import Field, PositiveInt, field_validator
from torch import Tensor

from sarforge import storage
from sarforge.data.tiling import centre_window, cut
from sarforge.errors import DataError, suggest
from sarforge.inference.features import (
    aligned_maps,
    as_batch,
    passes,
    reflect_padded,
    tiled_pyramid,
)
from sarforge.io.image import SarImage
from sarforge.models.info import ModelInfo
from sarforge.nets import build_network
from sarforge.nets.base import CLASS_PROBABILITIES, Network, NetworkConfig
from sarforge.nets.embedding.neck import centre_square
from sarforge.nets.heads.chips import LinearHead, NeighbourHead
from sarforge.nets.heads.dense import LAYERS, STRIDE, DenseHead, head_image
from sarforge.nets.heads.pixels import PixelHead, PixelHeadConfig
from sarforge.nets.heads.unfamiliar import UNFAMILIAR
from sarforge.nets.layers import statistics

_COARSEST = 32
_SIZE_RATIO = 1.2
logger = logging.getLogger(__name__)


def backbone_info(info: ModelInfo) -> ModelInfo:
    """What an adapted model's record says of its backbone alone."""
    changes = {"network": info.network["backbone"], "classes": (), "evaluations": ()}
    return info.model_copy(update=changes)


def size_warning(network: Network, sides: tuple[int, int], shape: tuple[int, ...]) -> str:
    """A warning if the embedding holds a chip's size, and no labelled chip is near this one's.

    `sides` are the least and the greatest of the labelled chips' longer sides. Otherwise "".
    """
    backbone = network.backbone if isinstance(network, Adapted) else network
    is_alike = sides[0] / _SIZE_RATIO <= max(shape) <= sides[1] * _SIZE_RATIO
    if is_alike or not getattr(backbone.config, "extent", 0):
        return ""
    labelled = f"{sides[0]} to {sides[1]}" if sides[0] < sides[1] else f"{sides[1]}"
    return (
        f"A chip is {max(shape)} pixels across, and the labelled ones are {labelled}. This model's "
        "embedding holds the size, so such a chip may get the wrong class. Cut chips to the size "
        "of the labelled ones, or fit the head with --crop."
    )


class AdaptedConfig(NetworkConfig):
    """`channels` are those of the labelled images, whatever the backbone takes at once."""

    backbone: dict[str, Any]
    """The config of the pretrained network."""
    reads_phase: bool = False
    """True if the backbone does, and the labelled images were complex."""


class Adapted(Network):
    """Its maps and its embedding are the backbone's, averaged over the polarisations."""

    config: AdaptedConfig

    def __init__(self, config: AdaptedConfig) -> None:
        super().__init__()
        self.config, self.reads_phase = config, config.reads_phase
        self.backbone = build_network(config.backbone, "network.backbone")
        self.strides, self.tile = self.backbone.strides, self.backbone.tile
        self.embedded_side = self.backbone.embedded_side

    def backbone_input(self, pixels: Tensor) -> Tensor:
        """Without the phase, unless the head was fitted with it."""
        return as_batch(self.backbone, pixels if self.reads_phase else pixels.abs())

    def by_image(self, values: Tensor) -> Tensor:
        """(batch, polarisations that went through the backbone on their own, ...)."""
        return values.unflatten(0, (-1, passes(self.backbone, self.config.channels)))

    def pyramid(self, pixels: Tensor) -> list[Tensor]:
        maps = aligned_maps(self.backbone, self.backbone_input(pixels))
        return [self.by_image(cells).mean(1) for cells in maps]

    def embedding_input(self, pixels: Tensor) -> Tensor:
        batch = self.backbone_input(pixels)
        return batch if self.embedded_side else reflect_padded(batch, self.backbone.multiple)

    def embed(self, pixels: Tensor) -> Tensor:
        return self.by_image(self.backbone.embed(self.embedding_input(pixels))).mean(1)


class DenseModelConfig(AdaptedConfig):
    """A backbone under a trained head of the dense probes."""

    name: Literal["adapted-dense"] = "adapted-dense"
    head: str
    features: PositiveInt
    """Of all the backbone's maps and all polarisations together."""
    class_count: int = Field(ge=0, le=255)
    """0 for heights."""

    @field_validator("head")
    @classmethod
    def _known_head(cls, head: str) -> str:
        if head not in LAYERS:
            raise ValueError(f"this release has no head '{head}'. {suggest(head, LAYERS)}")
        return head


class DenseModel(Adapted):
    """A class or a height for each pixel. The backbone sees tiles, as it does in the probes."""

    Config = DenseModelConfig
    config: DenseModelConfig

    def __init__(self, config: DenseModelConfig) -> None:
        super().__init__(config)
        layers = LAYERS[config.head](config.features, config.channels, config.class_count or 1)
        self.head = DenseHead(layers, config.features)
        self.outputs = ("probabilities",) if config.class_count else ("height_m",)

    def head_inputs(self, pixels: Tensor) -> tuple[Tensor, Tensor]:
        strides = [STRIDE] * len(self.strides)
        maps = tiled_pyramid(self.backbone, self.backbone_input(pixels), strides)
        return self.by_image(torch.cat(maps, 1)).flatten(1, 2), head_image(pixels)

    def predict(self, pixels: Tensor) -> dict[str, Tensor]:
        if self.config.class_count:
            return {"probabilities": self.head(*self.head_inputs(pixels)).softmax(1)}
        return {"height_m": self.head.height_m(*self.head_inputs(pixels))}


def pixel_strides(backbone: Network | None) -> tuple[int, ...]:
    """The stride of each of `pixel_maps`. A backbone's become powers of two, from 4 to 32."""
    own = (1 << stride.bit_length() - 1 for stride in (backbone.strides if backbone else ()))
    return (*statistics.STRIDES, *(min(max(stride, STRIDE), _COARSEST) for stride in own))


def pixel_maps(backbone: Network | None, pixels: Tensor, margin: int | None = None) -> list[Tensor]:
    """What a `PixelHead` reads: the statistics, and each of the backbone's maps of all channels.

    `margin` is around the backbone's tiles, and by default the one that it asks for.
    """
    maps = statistics.local_statistics(head_image(pixels))
    if backbone is None:
        return maps
    strides, apart = pixel_strides(backbone)[len(maps) :], passes(backbone, pixels.shape[1])
    margin = backbone.margin if margin is None else margin
    found = tiled_pyramid(backbone, as_batch(backbone, pixels), strides, margin)
    return maps + [cells.unflatten(0, (-1, apart)).flatten(1, 2).float() for cells in found]


class PixelModelConfig(AdaptedConfig):
    """A backbone under the default head for masks and heights."""

    name: Literal["adapted-pixels"] = "adapted-pixels"
    head: PixelHeadConfig
    margin: int = Field(ge=0, le=1024)
    """Around the backbone's tiles, as it was when the head was fitted."""


class PixelModel(Adapted):
    """A class or a height for each pixel, and how unlike the labelled ground it is."""

    Config = PixelModelConfig
    config: PixelModelConfig

    def __init__(self, config: PixelModelConfig) -> None:
        super().__init__(config)
        self.head, self.margin = PixelHead(config.head), max(config.margin, statistics.REACH)
        self.outputs = ("probabilities" if config.head.class_count else "height_m", UNFAMILIAR)

    def predict(self, pixels: Tensor) -> dict[str, Tensor]:
        pixels = pixels if self.reads_phase else pixels.abs()
        maps = pixel_maps(self.backbone, pixels, self.config.margin)
        return dict(zip(self.outputs, self.head(maps), strict=True))


class ChipModelConfig(AdaptedConfig):
    """A backbone under a classifier of its embeddings."""

    name: Literal["adapted-chips"] = "adapted-chips"
    head: Literal["linear", "knn"]
    features: PositiveInt
    class_count: int = Field(ge=2)
    normalised: bool = True
    """The head reads the embedding at unit length. After fine-tuning it does not."""
    known: int = Field(0, ge=0)
    """The labelled chips whose embeddings a k-NN head holds."""
    k: PositiveInt = 1
    crop: PositiveInt | None = None
    """The side of the central square that is cut from a chip before anything else is done."""
    square: PositiveInt | None = None
    """After fine-tuning on chips of several sizes, the side that each is cut or reflected to."""
    largest: PositiveInt
    """The longest side of a labelled chip, before the crop."""
    smallest: PositiveInt = 1
    """The least of the labelled chips' longer sides."""
    join: Literal["mean", "concat"] = "mean"
    """How the embeddings of channels that went through the backbone on their own are joined."""


class ChipModel(Adapted):
    """One class for a whole chip."""

    Config = ChipModelConfig
    config: ChipModelConfig
    outputs = (CLASS_PROBABILITIES,)

    def __init__(self, config: ChipModelConfig) -> None:
        super().__init__(config)
        known = torch.zeros(config.known, config.features)
        self.head = (
            LinearHead(config.features, config.class_count)
            if config.head == "linear"
            else NeighbourHead(
                known, torch.zeros(config.known).long(), config.class_count, config.k
            )
        )
        self._has_warned = False

    def size_warning(self, shape: tuple[int, ...]) -> str:
        """See `size_warning`. Chips that are cut to one size need none."""
        config = self.config
        is_cut = config.crop or config.square
        return "" if is_cut else size_warning(self, (config.smallest, config.largest), shape)

    def check_size(self, shape: tuple[int, ...], source: str) -> None:
        """Raises unless (rows, cols) is the size of a chip that the head can judge."""
        crop, largest = self.config.crop, self.config.largest
        size = f"{source or 'The image'}: is {shape[0]}×{shape[1]}"
        if crop and min(shape) < crop:
            raise DataError(f"{size}, and the model classifies the central {crop}×{crop} pixels.")
        if max(shape) > max(256, 2 * largest):
            raise DataError(
                f"{size}, and the model gives one class to a chip of up to about {largest} "
                "pixels across. Cut the scene into chips, or adapt a model to masks."
            )

    def cropped(self, image: SarImage) -> SarImage:
        self.check_size(image.data.shape[1:], image.source)
        if not self._has_warned and (warning := self.size_warning(image.data.shape[1:])):
            self._has_warned = True
            logger.warning("%s: %s", storage.redact(image.source) or "The image", warning)
        if self.config.crop is None:
            return image
        image = image.oriented()
        return cut(image, centre_window(image.data.shape, self.config.crop), image.validity())

    def embedding_input(self, pixels: Tensor) -> Tensor:
        batch = super().embedding_input(pixels)
        return centre_square(batch, self.config.square) if self.config.square else batch

    def embed(self, pixels: Tensor) -> Tensor:
        each = self.by_image(self.backbone.embed(self.embedding_input(pixels)))
        return each.flatten(1) if self.config.join == "concat" else each.mean(1)

    def classify(self, embeddings: Tensor) -> Tensor:
        """(batch, classes) probabilities."""
        return self.head(F.normalize(embeddings) if self.config.normalised else embeddings)

    def predict(self, pixels: Tensor) -> dict[str, Tensor]:
        """`pixels` are those of `cropped` chips."""
        return {CLASS_PROBABILITIES: self.classify(self.embed(pixels))}

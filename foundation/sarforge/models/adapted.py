"""A pretrained network under a head that `sarforge adapt` has fitted (see docs/adapt.md).

These networks apply `sarforge.inference.features` to another network, so they stand above `nets`.
"""

from typing import Any, Literal

import torch
import torch.nn.functional as F
from pydantic import Field, PositiveInt, field_validator
from torch import Tensor

from sarforge.data.tiling import centre_window, cut
from sarforge.errors import DataError, suggest
from sarforge.inference.features import aligned_maps, as_batch, reflect_padded, tiled_pyramid
from sarforge.io.image import SarImage
from sarforge.nets import build_network
from sarforge.nets.base import CLASS_PROBABILITIES, Network, NetworkConfig
from sarforge.nets.embedding.neck import centre_square
from sarforge.nets.heads.chips import LinearHead, NeighbourHead
from sarforge.nets.heads.dense import LAYERS, STRIDE, DenseHead, head_image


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
        apart = self.config.channels if self.backbone.config.channels == 1 else 1
        return values.unflatten(0, (-1, apart))

    def pyramid(self, pixels: Tensor) -> list[Tensor]:
        maps = aligned_maps(self.backbone, self.backbone_input(pixels))
        return [self.by_image(cells).mean(1) for cells in maps]

    def embedding_input(self, pixels: Tensor) -> Tensor:
        batch = self.backbone_input(pixels)
        return batch if self.embedded_side else reflect_padded(batch, self.backbone.multiple)

    def embed(self, pixels: Tensor) -> Tensor:
        return self.by_image(self.backbone.embed(self.embedding_input(pixels))).mean(1)


class DenseModelConfig(AdaptedConfig):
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


class ChipModelConfig(AdaptedConfig):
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
        if self.config.crop is None:
            return image
        image = image.oriented()
        return cut(image, centre_window(image.data.shape, self.config.crop), image.validity())

    def embedding_input(self, pixels: Tensor) -> Tensor:
        batch = super().embedding_input(pixels)
        return centre_square(batch, self.config.square) if self.config.square else batch

    def classify(self, embeddings: Tensor) -> Tensor:
        """(batch, classes) probabilities."""
        return self.head(F.normalize(embeddings) if self.config.normalised else embeddings)

    def predict(self, pixels: Tensor) -> dict[str, Tensor]:
        """`pixels` are those of `cropped` chips."""
        return {CLASS_PROBABILITIES: self.classify(self.embed(pixels))}

"""A pretrained network under a detection head (see docs/detection.md)."""

from dataclasses import replace
from typing import Any, Literal

import torch
import torch.nn.functional as F
from pydantic import Field, PositiveInt
from torch import Tensor

from sarforge.data.preprocess import scene_of
from sarforge.inference.boxes import BOX_CORNERS, BOX_SCORES, box_tiling, search_scene
from sarforge.inference.features import aligned_maps, tiled_pyramid
from sarforge.io.boxes import Boxes
from sarforge.io.image import SarImage
from sarforge.models.adapted import Adapted, AdaptedConfig
from sarforge.nets.base import Network
from sarforge.nets.heads.boxes import MULTIPLE, STRIDE, BoxHead, head_stride
from sarforge.nets.heads.dense import head_image

_UNTILED = 1024
"""A backbone that may be shown this many pixels a side sees each of the detector's tiles whole."""


class DetectorConfig(AdaptedConfig):
    """A backbone under the head for boxes."""

    name: Literal["adapted-boxes"] = "adapted-boxes"
    features: dict[int, PositiveInt]
    """The width of the backbone's maps at each of the head's strides, over all polarisations."""
    class_count: int = Field(ge=1, le=1000)
    largest: PositiveInt
    """The longest side of a labelled target, in pixels. It sets how far tiles overlap."""
    threshold: float = Field(0.3, ge=0, le=1)
    """The least score of a detection, unless the caller gives another."""


class _HiddenMaps(Network):
    """A backbone whose `pyramid` is made for linear probes, giving its `hidden_maps` instead."""

    def __init__(self, backbone: Any) -> None:
        super().__init__()
        self.backbone, self.config = backbone, backbone.config
        self.strides, self.multiple, self.tile = backbone.strides, backbone.multiple, backbone.tile

    def first_centre(self, stride: int) -> float:
        return self.backbone.first_centre(stride)

    def pyramid(self, pixels: Tensor) -> list[Tensor]:
        return self.backbone.hidden_maps(pixels)


class Detector(Adapted):
    """Gives a score for each class and a box in every cell of 4×4 pixels.

    It takes amplitude that is zero at nodata. Reflection, which fills nodata for other networks,
    would give a target at the edge a twin.
    """

    Config = DetectorConfig
    config: DetectorConfig
    outputs = (BOX_SCORES, BOX_CORNERS)

    def __init__(self, config: DetectorConfig) -> None:
        super().__init__(config)
        self.head = BoxHead(config.features, config.channels, config.class_count)
        has_hidden = hasattr(self.backbone, "hidden_maps")
        # In a tuple, so that the backbone's weights are not saved twice.
        self._source = (_HiddenMaps(self.backbone) if has_hidden else self.backbone,)

    def reset_head(self, features: dict[int, int]) -> None:
        """Put an untrained head on the backbone, whose maps have these widths."""
        self.config = self.config.model_copy(update={"features": features})
        self.head = BoxHead(features, self.config.channels, self.config.class_count)

    def head_maps(self, pixels: Tensor) -> dict[int, Tensor]:
        """The backbone's maps by the head's stride. The sides are multiples of `MULTIPLE`."""
        (backbone,), batch = self._source, self.backbone_input(pixels)
        strides = tuple(map(head_stride, backbone.strides))
        if backbone.tile < _UNTILED:
            maps = tiled_pyramid(backbone, batch, strides)
        elif strides != backbone.strides or MULTIPLE % backbone.multiple:
            maps = aligned_maps(backbone, batch, strides)
        else:  # the head's convolutions learn where a cell is centred
            maps = backbone.pyramid(batch)
        by_stride: dict[int, list[Tensor]] = {}
        for stride, cells in zip(strides, maps, strict=True):
            by_stride.setdefault(stride, []).append(self.by_image(cells).flatten(1, 2))
        return {stride: torch.cat(parts, 1) for stride, parts in by_stride.items()}

    def predict(self, pixels: Tensor) -> dict[str, Tensor]:
        """(batch, classes, ⌈rows / 4⌉, ⌈cols / 4⌉) scores, and (batch, 4, ...) corners in pixels.

        A cell's box is the mean of those around it, weighted by their scores. A detector that
        learned from one channel takes the mean of several.
        """
        sides = pixels.shape[2:]
        below, beside = ((side + MULTIPLE - 1) // MULTIPLE * MULTIPLE - side for side in sides)
        padded = F.pad(pixels.abs(), (0, beside, 0, below))
        padded = padded.mean(1, keepdim=True) if self.config.channels == 1 else padded
        logits, corners = self.head(self.head_maps(padded), head_image(padded))
        scores = logits.sigmoid()
        votes = scores.amax(1, keepdim=True).pow(4) + 1e-12
        corners = F.avg_pool2d(votes * corners, 3, 1, 1) / F.avg_pool2d(votes, 3, 1, 1)
        rows, cols = ((side + STRIDE - 1) // STRIDE for side in sides)
        return {BOX_SCORES: scores[..., :rows, :cols], BOX_CORNERS: corners[..., :rows, :cols]}

    def detect(self, image: SarImage, level: float, threshold: float | None = None) -> Boxes:
        """The targets in an image whose channels are in the model's order, by falling score."""
        threshold = self.config.threshold if threshold is None else threshold
        valid = image.validity()  # judged on the whole, before tiles are cut from it
        scene = scene_of(replace(image, valid=valid))
        return search_scene(self, scene, level, threshold, box_tiling(self.config.largest))

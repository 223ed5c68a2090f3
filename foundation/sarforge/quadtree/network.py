"""A pretrained network and its quadtree model as one network, which a checkpoint can hold."""

from typing import Literal

import numpy as np
import torch
from pydantic import PositiveInt
from torch import Tensor, nn

from sarforge.errors import ModelError
from sarforge.models.adapted import Adapted, AdaptedConfig
from sarforge.quadtree import traced
from sarforge.quadtree.forest import Forest
from sarforge.quadtree.observations import observe_batch
from sarforge.quadtree.refiner import OUTPUTS, Refiner, RefinerInfo

_ARRAYS = {
    "roots": "roots",
    "feature": "feature",
    "threshold": "threshold",
    "branches": "children",
    "probabilities": "chances",
}
"""The buffer that holds each array of a `Forest`, in the order of its fields."""


class QuadtreeModelConfig(AdaptedConfig):
    """A refiner's record, and the sizes of its forests."""

    name: Literal["adapted-quadtree"] = "adapted-quadtree"
    refiner: RefinerInfo
    trees: PositiveInt
    nodes: tuple[PositiveInt, ...]
    """Of each level's forest."""


class ForestBuffers(nn.Module):
    """The arrays of a `Forest`."""

    roots: Tensor
    feature: Tensor
    threshold: Tensor
    branches: Tensor
    probabilities: Tensor

    def __init__(self, trees: int, nodes: int, classes: int) -> None:
        super().__init__()
        self.register_buffer("roots", torch.zeros(trees, dtype=torch.int32))
        self.register_buffer("feature", torch.zeros(nodes, dtype=torch.int32))
        self.register_buffer("threshold", torch.zeros(nodes))
        self.register_buffer("branches", torch.zeros(nodes, 2, dtype=torch.int32))
        self.register_buffer("probabilities", torch.zeros(nodes, classes))


class QuadtreeModel(Adapted):
    """The forests' arrays are its buffers."""

    Config = QuadtreeModelConfig
    config: QuadtreeModelConfig
    outputs, is_continuous = OUTPUTS, False

    def __init__(self, config: QuadtreeModelConfig) -> None:
        super().__init__(config)
        classes = int(np.count_nonzero(config.refiner.prior))
        self.head = nn.ModuleList(
            ForestBuffers(config.trees, nodes, classes) for nodes in config.nodes
        )
        self._refiner: Refiner | None = None

    def hold(self, refiner: Refiner) -> None:
        for buffers, forest in zip(self.head, refiner.forests, strict=True):
            arrays = {name: getattr(forest, field) for name, field in _ARRAYS.items()}
            buffers.load_state_dict({n: torch.from_numpy(array) for n, array in arrays.items()})

    def refiner(self) -> Refiner:
        """From the buffers. While they are being traced they hold no values, so it is the last."""
        if self._refiner and torch.compiler.is_exporting():
            return self._refiner
        try:
            forests = [
                Forest(width, *(buffers.get_buffer(name).cpu().numpy() for name in _ARRAYS))
                for width, buffers in zip(self.config.refiner.widths, self.head, strict=True)
            ]
        except ValueError as error:
            raise ModelError(f"The model's forests are damaged ({error}).") from None
        self._refiner = Refiner(self.config.refiner, forests)
        return self._refiner

    def predict(self, pixels: Tensor) -> dict[str, Tensor]:
        refiner, pixels = self.refiner(), pixels if self.reads_phase else pixels.abs()
        if torch.compiler.is_exporting():
            observed = observe_batch(self.backbone, pixels, len(refiner.forests))
            return {"probabilities": traced.probabilities(refiner, observed)}
        predictor = refiner.predictor(self.backbone)
        each = np.stack([predictor(image)["probabilities"] for image in pixels.cpu().numpy()])
        return {"probabilities": torch.from_numpy(each).to(pixels.device)}

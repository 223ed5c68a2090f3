"""What a head is given, and what it returns. A new head is a file and a line in `HEADS`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, PositiveInt, field_validator

from sarforge.errors import suggest
from sarforge.io.image import SarImage
from sarforge.models.frozen import FrozenModel
from sarforge_eval.datasets.scenes import Region, SceneOptions
from sarforge_eval.datasets.source import Listed, Names
from sarforge_eval.probes.controls import default_controls
from sarforge_eval.probes.dense.features import FeatureStore

HEADS = {
    "linear": "sarforge_eval.probes.dense.heads:linear",
    "decoder": "sarforge_eval.probes.dense.heads:decoder",
    "own": "sarforge_eval.probes.dense.heads:own",
}
"""Functions from a `Task` to a `Predictor`. Each gets its rows of scores and its map."""

Predictor = Callable[[SarImage], np.ndarray]
"""From a region's image to (rows, cols) of class indices, or of metres."""
Control = Literal["random", "scratch", "constant", "statistics", "imagenet", "dinov2"]
Fraction = Annotated[float, Field(gt=0, le=1)]


class DenseConfig(SceneOptions):
    """The settings that `eval segment` and `eval height` share."""

    heads: Names = ()
    """By default linear and decoder, and the model's own head if it has one that fits."""
    fractions: Annotated[tuple[Fraction, ...], Listed, Field(min_length=1)] = (0.01, 0.1, 1.0)
    """Shares of the labelled 32² cells to learn from."""
    draws: int = Field(3, ge=1, le=100)
    """Of the cells, for each fraction under 1."""
    controls: Annotated[tuple[Control, ...], Listed] = default_controls(
        "random", "scratch", "constant", "statistics"
    )
    steps: PositiveInt = 400
    """Of training, for each head and for the from-scratch control."""

    @field_validator("heads")
    @classmethod
    def _known_heads(cls, heads: tuple[str, ...]) -> tuple[str, ...]:
        for head in heads:
            if head not in HEADS:
                raise ValueError(f"'{head}' is not a head. {suggest(head, HEADS)}")
        return heads


@dataclass(frozen=True, eq=False)
class Task:
    """All that a head may learn from."""

    features: FeatureStore
    regions: Sequence[Region]
    """With only the labels that this head may learn from."""
    classes: tuple[str, ...]
    """Empty for heights."""
    config: DenseConfig
    seed: int = 0

    @property
    def model(self) -> FrozenModel:
        return self.features.model

    @property
    def level(self) -> float:
        return self.features.level


def fit_head(name: str, task: Task) -> Predictor:
    """Fit the head that has this name in `HEADS`."""
    return resolve_name(HEADS[name])(task)

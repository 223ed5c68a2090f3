"""What a user can choose about the quadtree model."""

from typing import Literal

from pydantic import Field

from sarforge.core.settings import Settings

MAX_LEVELS = 6
"""Tiles start on a grid of 32 pixels, which the coarsest level must divide."""
MAX_KEEP = 0.9999
"""The largest θ or ψ. At 1, evidence that disagrees would have no probability at all."""


class QuadtreeConfig(Settings):
    """The `quadtree` settings of `eval segment` and `adapt`."""

    levels: int = Field(4, ge=1, le=MAX_LEVELS)
    theta: float | None = Field(None, gt=0, le=MAX_KEEP)
    """Probability that a site has its parent's class. By default, chosen on validation data."""
    psi: float | None = Field(None, gt=0, le=MAX_KEEP)
    """Probability that a site has the class of the one before it in a scan. Chosen likewise."""
    metric: Literal["f1_macro", "recall_macro", "accuracy"] = "f1_macro"
    """What θ and ψ are chosen for."""
    trees: int = Field(32, ge=1, le=1000)
    """In each level's forest."""
    samples: int = Field(3000, ge=1)
    """The most pixels of each class that the forests learn from."""
    class_balance: float = Field(1.0, ge=0, le=1)
    """0 weighs all pixels alike, and 1 all classes."""
    refit: bool = False
    """After scoring, fit the saved refiner again on every label, the scored ones included."""

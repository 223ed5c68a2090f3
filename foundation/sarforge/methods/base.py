"""What the trainer asks of a method: batch in, named loss terms out."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar

from torch import Tensor, nn

from sarforge.core.settings import Settings
from sarforge.data.batch import Batch
from sarforge.nets.base import Network


class MethodConfig(Settings):
    """The `method` section of a recipe. A subclass adds a field for each of its keys."""

    name: str
    """An entry in `sarforge.methods.METHODS`, or `module:Class` for a method of your own."""


@dataclass(frozen=True)
class DataSummary:
    """What a method may know of its data before the first batch. Unused sensors are left out."""

    patch: int
    """The side of every sample in a batch, in pixels."""
    channels: int
    """The most channels that any sensor has."""
    amplitude_sensors: tuple[str, ...] = ()
    """Names of the sensors that have no phase."""
    leaks: Mapping[str, float] = field(default_factory=dict)
    """The correlation between real and imaginary parts, for each complex sensor."""
    layers: tuple[str, ...] = ()
    """Which of "despeckled", "mask" and "height" any sample has, and so every batch."""
    classes: tuple[str, ...] = ()
    """The name of each class of the masks, by index."""
    class_pixels: tuple[int, ...] = ()
    """The number of labelled pixels of each class."""
    range_axis: str | None = None
    """The axis, "rows" or "cols", along which range runs in most samples that record it."""
    steps: int = 0
    """The optimiser steps that the run plans, or 0 if they are not known."""


@dataclass(frozen=True, eq=False)
class Losses:
    """What a method returns for a batch. The trainer logs all of it.

    Each value is a scalar, and has the same name at every step and on every worker.
    """

    terms: Mapping[str, Tensor]
    """The loss terms by name, before they are weighted."""
    weights: Mapping[str, float] = field(default_factory=dict)
    """The λ of each term; 1 if not given."""
    diagnostics: Mapping[str, Tensor] = field(default_factory=dict)
    """Figures that are only logged. The trainer warns of collapse if "prototype_use" (0 to 1) or
    "effective_rank" is among them and stays low.
    """

    def total(self) -> Tensor:
        """Return the weighted sum of the terms, which the trainer minimises."""
        first, *rest = (self.weights.get(name, 1.0) * term for name, term in self.terms.items())
        return sum(rest, first)


class Method(nn.Module):
    """A way to train: a module that turns a batch into named loss terms.

    It is written for one device, and `sarforge.core.distributed` says how a term may span workers.
    A subclass is built as `Subclass(config, data)`, and raises `DataError` there if the data does
    not suit it. It draws random numbers from `SampleRng(batch.keys)` alone, and keeps all of its
    state in parameters and buffers that are equal on every worker.
    """

    Config: ClassVar[type[MethodConfig]]
    """The class of the recipe's `method` section."""
    has_idle_parameters = False
    """True if a step can leave parameters without a gradient. The optimiser then skips them."""
    wants_diagnostics = True
    """The trainer sets this at each step. While it is False, `Losses.diagnostics` may be empty."""
    pairs_channels = False
    """True if batches are to hold two random channels of each sample, for a one-channel network."""
    joins_channels: ClassVar[bool] = False
    """True if batches are to hold amplitude alone, cut as `sarforge.data.joined` describes."""
    centres_chips: ClassVar[bool] = True
    """True if a chip's subject is to stay in the middle. A method that predicts each pixel sets
    this to False, and then sees every part of a small image.
    """

    def forward(self, batch: Batch) -> Losses:
        """Compute the loss terms of this worker's share of a step."""
        raise NotImplementedError

    def frozen(self) -> Network:
        """Return the network for the checkpoint. Its `config.channels` also shapes the batches."""
        raise NotImplementedError

    def warm_start_targets(self) -> list[Network]:
        """Return the networks that take the weights of `train.init`."""
        return [self.frozen()]

    def rate_factors(self) -> dict[str, float]:
        """Return factors for the learning rate, by the start of a parameter's name."""
        return {}

    def after_step(self, progress: float) -> None:
        """Called after each optimiser step, with the share of the run that is done."""

    def blocks(self) -> list[nn.Module]:
        """Return the large repeated parts, for activation checkpointing and FSDP."""
        return []

    def previews(self, batch: Batch) -> dict[str, Tensor]:
        """Return named (batch, rows, cols) log images of what the method sees, for the report."""
        return {}

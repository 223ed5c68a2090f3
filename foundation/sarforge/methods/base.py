"""What the trainer asks of a method: batch in, named loss terms out."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar

from torch import Tensor, nn

from sarforge.core.settings import Settings
from sarforge.data.batch import Batch
from sarforge.nets.base import Network


class MethodConfig(Settings):
    name: str
    """An entry in `sarforge.methods.METHODS`, or `module:Class` for a method of your own."""


@dataclass(frozen=True)
class DataSummary:
    """What a method may know of its data before the first batch. Unused sensors are left out."""

    patch: int
    """Side of every sample in a batch."""
    channels: int
    """The most that any sensor has."""
    amplitude_sensors: tuple[str, ...] = ()
    """Names of the sensors that have no phase."""
    leaks: Mapping[str, float] = field(default_factory=dict)
    layers: tuple[str, ...] = ()
    """Which of "despeckled", "mask" and "height" any sample has, and so every batch."""
    classes: tuple[str, ...] = ()
    class_pixels: tuple[int, ...] = ()
    range_axis: str | None = None
    """"rows" or "cols": that of most samples whose sensor records one."""


@dataclass(frozen=True, eq=False)
class Losses:
    """Scalars under the same names at every step and on every worker. The trainer logs them all."""

    terms: Mapping[str, Tensor]
    weights: Mapping[str, float] = field(default_factory=dict)
    """The λ of each term; 1 if not given."""
    diagnostics: Mapping[str, Tensor] = field(default_factory=dict)
    """ "prototype_use" (0 to 1) and "effective_rank" also drive the trainer's collapse warning."""

    def total(self) -> Tensor:
        first, *rest = (self.weights.get(name, 1.0) * term for name, term in self.terms.items())
        return sum(rest, first)


class Method(nn.Module):
    """Written for one device. `sarforge.core.distributed` says how a term may span workers.

    A subclass is built as `Subclass(config, data)`, and raises `DataError` there if the data does
    not suit it. It draws random numbers from `SampleRng(batch.keys)` alone, and keeps all of its
    state in parameters and buffers that are equal on every worker.
    """

    Config: ClassVar[type[MethodConfig]]
    has_idle_parameters = False
    """True if a step can leave parameters without a gradient. The optimiser then skips them."""
    wants_diagnostics = True
    """The trainer sets this at each step. While it is False, `Losses.diagnostics` may be empty."""
    pairs_channels = False
    """True if batches are to hold two random channels of each sample, for a one-channel network."""
    centres_chips: ClassVar[bool] = True
    """True if a chip's subject is to stay in the middle. A method that predicts each pixel sets
    this to False, and then sees every part of a small image.
    """

    def forward(self, batch: Batch) -> Losses:
        raise NotImplementedError

    def frozen(self) -> Network:
        """The part that goes into the checkpoint. Its `config.channels` also shapes the batches."""
        raise NotImplementedError

    def warm_start_targets(self) -> list[Network]:
        """The networks that take the weights of `train.init`."""
        return [self.frozen()]

    def rate_factors(self) -> dict[str, float]:
        """What multiplies the learning rate of the parameters whose names start with each key."""
        return {}

    def after_step(self, progress: float) -> None:
        """Called after each optimiser step, with the share of the run that is done."""

    def blocks(self) -> list[nn.Module]:
        """Large repeated parts: the units of activation checkpointing and of FSDP."""
        return []

    def previews(self, batch: Batch) -> dict[str, Tensor]:
        """Named (batch, rows, cols) log images of what the method sees, for the report."""
        return {}

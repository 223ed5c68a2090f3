"""What a method trains on."""

from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Batch:
    """This worker's share of a step. Every sample is cut or padded to the same square patch."""

    pixels: Tensor
    """(batch, channels, side, side) complex64, divided by the sensor's level."""
    is_complex: Tensor
    """(batch,) bool. Where False, `pixels` holds amplitude in its real part."""
    valid: Tensor
    """(batch, side, side) bool; False at nodata and on the mirrored padding of a small chip."""
    keys: Tensor
    """(batch,) int64 seeds for `SampleRng`, set by the run's seed and the place in the plan."""
    ids: Tensor
    """(batch,) int64, equal whenever the same stored sample comes round again."""
    despeckled: Tensor | None = None
    """Amplitude, shaped and scaled like `pixels`; NaN for samples that lack the layer."""
    mask: Tensor | None = None
    """(batch, side, side) int64 class index; −1 where unlabelled."""
    height_m: Tensor | None = None
    """(batch, side, side); NaN where unknown."""
    azimuth_axis: Tensor | None = None
    """(batch,) int8: 0 if azimuth runs down the rows, 1 if across the columns, −1 if unknown."""
    is_look: Tensor | None = None
    """(batch,) bool, for a network that joins channels. Where True, the first two channels are
    separate looks at one subject.
    """
    teacher: Tensor | None = None
    """(batch, components, side / 8, side / 8): a teacher's stored maps; 0 for looks."""

    def __len__(self) -> int:
        return len(self.keys)

    def _tensors(self) -> dict[str, Tensor]:
        return {f.name: t for f in fields(self) if (t := getattr(self, f.name)) is not None}

    def __getitem__(self, index: slice | Tensor) -> "Batch":
        return Batch(**{name: tensor[index] for name, tensor in self._tensors().items()})

    def channel(self, index: int) -> "Batch":
        """Return the same samples with only one of their channels."""
        one = slice(index, index + 1)
        despeckled = None if self.despeckled is None else self.despeckled[:, one]
        return replace(self, pixels=self.pixels[:, one], despeckled=despeckled)

    def to(self, device: torch.device | str) -> "Batch":
        """Return the batch on another device."""
        return Batch(**{n: t.to(device, non_blocking=True) for n, t in self._tensors().items()})

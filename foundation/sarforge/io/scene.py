"""What a reader returns: a scene whose pixels stay in the file until a window is asked for."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, SupportsIndex

import numpy as np

from sarforge.io.image import (
    Field,
    Georeference,
    LookSide,
    NearRange,
    PixelKind,
    RangeAxis,
    SarImage,
    Window,
)

Pixels = tuple[np.ndarray, np.ndarray | None]
UNREADABLE = "unreadable"
"""In the metadata of an archive's first scene: the cause for each part that failed to open."""


@dataclass(frozen=True, eq=False)
class Scene:
    """One contiguous image. A product may hold several: one for each burst, say."""

    source: str
    """URI of the product."""
    format: str
    """The name of the product's format."""
    shape: tuple[int, int, int]
    """(channels, rows, cols), in the file's axis order."""
    kind: PixelKind
    """What the values are: "complex", "amplitude", "intensity" or "db"."""
    read_window: Callable[[Window], Pixels]
    """Pixels (channels, rows, cols) of a window, and its validity (rows, cols) or None."""
    part: str = ""
    """Which scene of the product this is, such as "IW1-burst3"; empty for the only one."""
    polarisations: tuple[str, ...] = ()
    """A name for each channel, or empty if the file gives none."""
    sensor: str | None = None
    """The sensor's name, if the product's metadata gives it."""
    transposed: bool = False
    georeference: Georeference | None = None
    """Where the pixels lie on the ground, if the file says."""
    tops_phase: Callable[[Window], np.ndarray] | None = None
    """The annotated TOPS ramp over a window, in radians: multiply by exp(−j·phase) to deramp."""
    calibration: Callable[[Window], np.ndarray] | None = None
    """Factor over a window that turns stored amplitude into √σ⁰ (see `backscatter`)."""
    verify: Callable[[], None] | None = None
    """Raises unless the product's files match checksums that are too slow to test on each read."""
    notes: tuple[str, ...] = ()
    """What the reader decided about an ambiguous file, and on what evidence."""
    metadata: Mapping[str, Any] = field(default_factory=dict)
    range_axis: RangeAxis | None = None
    """The axis along which range runs after `SarImage.oriented`; None if unknown or geocoded."""
    spacing: tuple[float, float] | None = None
    """Metres on the ground between rows and between columns, after `SarImage.oriented`."""
    slant_range_spacing: float | None = None
    """Metres between range samples along the line of sight, for an image in the slant plane."""
    look_side: LookSide | None = None
    """The side of its track to which the radar looked."""
    near_range: NearRange | None = None
    """The end of the range axis that is nearer the radar. Shadows fall towards the other."""
    backscatter: str = "σ⁰"
    """What calibrated intensity measures: "σ⁰", "γ⁰" or "β⁰"."""
    is_calibrated: bool = False
    noise: Callable[[Window], np.ndarray] | None = None
    """Thermal noise power over a window, in the units of the pixels' intensity."""
    noise_is_pending: bool = False
    """True if the user asked for `noise` to be removed, and that must wait for despeckling."""
    reopen: "Callable[[], Scene] | None" = field(default=None, init=False, repr=False)
    """Opens this scene again, which is how it is pickled. `replace` drops it."""

    def reopened_by(self, reopen: "Callable[[], Scene]") -> "Scene":
        """Set `reopen` on a scene that has just been made, and return it."""
        object.__setattr__(self, "reopen", reopen)
        return self

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[Any, ...]:
        return (self.reopen, ()) if self.reopen else super().__reduce_ex__(protocol)

    def __deepcopy__(self, memo: object = None) -> "Scene":
        return self  # it is immutable

    __copy__ = __deepcopy__

    def noting(self, note: str) -> "Scene":
        """With one more note for the user."""
        noted = replace(self, notes=(*self.notes, note))
        return noted.reopened_by(partial(Scene.noting, self, note))

    def only(self, indices: Sequence[int]) -> "Scene":
        """These channels, in this order."""
        chosen, count = list(indices), self.shape[0]

        def read_window(window: Window) -> Pixels:
            data, valid = self.read_window(window)
            return data[chosen], valid

        def picked(whole: Field | None) -> Field | None:
            return whole and (lambda at: np.broadcast_to(whole(at), (count, *at[2:]))[chosen])

        return replace(
            self,
            shape=(len(chosen), *self.shape[1:]),
            read_window=read_window,
            polarisations=tuple(self.polarisations[i] for i in chosen if self.polarisations),
            calibration=picked(self.calibration),
            noise=picked(self.noise),
        ).reopened_by(partial(Scene.only, self, chosen))

    def read(self, window: Window | None = None) -> SarImage:
        """Read a window as it is stored, or the whole scene. Only the whole has a georeference."""
        area = window or Window(0, 0, *self.shape[1:])
        data, valid = self.read_window(area)
        noise = self.noise(area) if self.noise and self.noise_is_pending else None
        return SarImage(
            data,
            self.kind,
            self.polarisations,
            valid,
            self.transposed,
            None if window else self.georeference,
            self.source,
            self.metadata,
            self.notes,
            self.sensor,
            self.range_axis,
            self.spacing,
            self.look_side,
            self.near_range,
            None if noise is None else np.broadcast_to(noise, data.shape),
        )

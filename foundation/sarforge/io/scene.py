"""What a reader returns: a scene whose pixels stay in the file until a window is asked for."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sarforge.io.image import Georeference, PixelKind, RangeAxis, SarImage, Window


@dataclass(frozen=True, eq=False)
class Scene:
    """One contiguous image. A product may hold several: one for each burst, say."""

    source: str
    """URI of the product."""
    format: str
    shape: tuple[int, int, int]
    """(channels, rows, cols), in the file's axis order."""
    kind: PixelKind
    read_window: Callable[[Window], tuple[np.ndarray, np.ndarray | None]]
    """Pixels (channels, rows, cols) of a window, and its validity (rows, cols) or None."""
    part: str = ""
    """Which scene of the product this is, such as "IW1-burst3"; empty for the only one."""
    polarisations: tuple[str, ...] = ()
    sensor: str | None = None
    """From the product's metadata."""
    transposed: bool = False
    georeference: Georeference | None = None
    tops_phase: Callable[[Window], np.ndarray] | None = None
    """The annotated TOPS ramp over a window, in radians: multiply by exp(−j·phase) to deramp."""
    calibration: Callable[[Window], np.ndarray] | None = None
    """Factor over a window that turns stored amplitude into √σ⁰; broadcasts to the pixels."""
    verify: Callable[[], None] | None = None
    """Raises unless the product's files match checksums that are too slow to test on each read."""
    notes: tuple[str, ...] = ()
    """What the reader decided about an ambiguous file, and on what evidence."""
    metadata: Mapping[str, Any] = field(default_factory=dict)
    range_axis: RangeAxis | None = None
    """The axis along which range runs after `SarImage.oriented`; None if unknown or geocoded."""

    def noting(self, note: str) -> "Scene":
        return replace(self, notes=(*self.notes, note))

    def read(self, window: Window | None = None) -> SarImage:
        """A window as stored, or the whole scene. Only the whole carries the georeference."""
        data, valid = self.read_window(window or Window(0, 0, *self.shape[1:]))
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
        )

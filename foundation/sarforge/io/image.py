"""The one image type that every reader returns and every model accepts."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from sarforge.errors import DataError

PixelKind = Literal["complex", "amplitude", "intensity", "db"]


class Window(NamedTuple):
    """A rectangle of pixels: its first row and column, and its size."""

    row: int
    col: int
    rows: int
    cols: int

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.row, self.row + self.rows), slice(self.col, self.col + self.cols)


@dataclass(frozen=True)
class Georeference:
    """Where pixels lie on the ground: an affine transform, or ground control points."""

    crs: str | None = None
    """Well-known text."""
    transform: tuple[float, ...] | None = None
    """(a, b, c, d, e, f), with x = a·col + b·row + c and y = d·col + e·row + f."""
    gcps: tuple[tuple[float, float, float, float, float], ...] = ()
    """(row, col, x, y, z) of each control point."""


@dataclass(frozen=True, eq=False)
class SarImage:
    data: np.ndarray
    """(channels, rows, cols), with the values and axis order of the file; complex64 for SLC."""
    kind: PixelKind = "amplitude"
    polarisations: tuple[str, ...] = ()
    """A name for each channel ("HH", "HV", "VH", "VV", ...), or empty if the file gives none."""
    valid: np.ndarray | None = None
    """(rows, cols), False at nodata. None if the reader found none."""
    transposed: bool = False
    """True if the file's rows run along range, as in SICD. Everything else uses `oriented()`."""
    georeference: Georeference | None = None
    source: str = ""
    metadata: Mapping[str, Any] = field(default_factory=dict)

    @property
    def is_complex(self) -> bool:
        return self.kind == "complex"

    def validity(self) -> np.ndarray:
        """(rows, cols), True where every channel holds a finite measurement."""
        finite = np.isfinite(self.data).all(axis=0)
        return np.asarray(finite if self.valid is None else finite & self.valid)

    def linear(self) -> np.ndarray:
        """complex64 for SLC and float32 amplitude for every other kind; zero at nodata."""
        data = np.where(self.validity(), self.data, -np.inf if self.kind == "db" else 0)
        if self.is_complex:
            return data.astype(np.complex64, copy=False)
        data = data.astype(np.float32, copy=False)
        if self.kind == "db":
            return 10 ** (data / 20)
        # Noise subtraction leaves small negative intensities.
        return np.sqrt(np.maximum(data, 0)) if self.kind == "intensity" else np.abs(data)

    def amplitude(self) -> np.ndarray:
        return np.abs(self.linear())

    def intensity(self) -> np.ndarray:
        return self.amplitude() ** 2

    def oriented(self) -> "SarImage":
        """The image with azimuth down the rows and range across the columns."""
        if not self.transposed:
            return self
        valid = None if self.valid is None else self.valid.T
        data = self.data.swapaxes(1, 2)
        return replace(self, data=data, valid=valid, transposed=False, georeference=None)


def as_image(image: SarImage | np.ndarray) -> SarImage:
    """A bare (rows, cols) or (channels, rows, cols) array is SLC if complex, else amplitude."""
    if isinstance(image, SarImage):
        return image
    data = np.asarray(image)
    channels_last = data.ndim == 3 and data.shape[2] <= 4 < data.shape[0]
    if data.ndim not in (2, 3) or channels_last or data.size == 0 or data.dtype.kind not in "uifc":
        raise DataError(
            "An image is a numeric array of (rows, cols) or (channels, rows, cols), "
            f"not {data.dtype} of shape {data.shape}. sarforge.read() opens files."
        )
    kind: PixelKind = "complex" if np.iscomplexobj(data) else "amplitude"
    return SarImage(data.reshape(-1, *data.shape[-2:]), kind)

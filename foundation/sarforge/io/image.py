"""The one image type that every reader returns and every model accepts."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from sarforge.errors import DataError
from sarforge.io.nodata import valid_pixels
from sarforge.io.values import PixelKind as PixelKind
from sarforge.io.values import contradiction, is_fill

RangeAxis = Literal["rows", "cols"]
LookSide = Literal["left", "right"]
NearRange = Literal["first", "last"]
_CHECKED_PIXELS = 4096
_NOISE_FLOOR = 0.01


class Window(NamedTuple):
    """A rectangle of pixels: its first row and column, and its size."""

    row: int
    col: int
    rows: int
    cols: int

    @property
    def slices(self) -> tuple[slice, slice]:
        """The slices of rows and of columns that cut this window from an array."""
        return slice(self.row, self.row + self.rows), slice(self.col, self.col + self.cols)


Field = Callable[[Window], np.ndarray]
"""Gives values that broadcast to a window's (rows, cols)."""


@dataclass(frozen=True)
class Georeference:
    """Where pixels lie on the ground: an affine transform, or ground control points."""

    crs: str | None = None
    """The coordinate reference system, as well-known text."""
    transform: tuple[float, ...] | None = None
    """(a, b, c, d, e, f), with x = a·col + b·row + c and y = d·col + e·row + f."""
    gcps: tuple[tuple[float, float, float, float, float], ...] = ()
    """(row, col, x, y, z) of each control point."""


@dataclass(frozen=True, eq=False)
class SarImage:
    """A radar image in memory, with what is known about it.

    `sarforge.read` returns one. To give a model an array that is not amplitude, wrap it, as in
    `SarImage(array, "db", ("VV", "VH"))`.
    """

    data: np.ndarray
    """(channels, rows, cols), with the values and axis order of the file; complex64 for SLC."""
    kind: PixelKind = "amplitude"
    """What the values are: "complex", "amplitude", "intensity" or "db"."""
    polarisations: tuple[str, ...] = ()
    """A name for each channel ("HH", "HV", "VH", "VV", ...), or empty if the file gives none.

    In a stack, the rank of the channel's date follows: "VV_t1", "VH_t1", "VV_t2", "VH_t2".
    """
    valid: np.ndarray | None = None
    """(rows, cols), False at nodata. None if the reader found none."""
    transposed: bool = False
    """True if the file's rows run along range, as in SICD. Everything else uses `oriented()`."""
    georeference: Georeference | None = None
    """Where the pixels lie on the ground, if the file says."""
    source: str = ""
    """The URI that it was read from."""
    metadata: Mapping[str, Any] = field(default_factory=dict)
    """Further facts from the file. The keys depend on the format."""
    notes: tuple[str, ...] = ()
    """What the reader decided about an ambiguous file, and on what evidence."""
    sensor: str | None = None
    """The sensor's name, if the product's metadata gives it."""
    range_axis: RangeAxis | None = None
    """The axis along which range runs after `oriented()`; None if unknown or geocoded."""
    spacing: tuple[float, float] | None = None
    """Metres on the ground between rows and between columns, after `oriented()`."""
    look_side: LookSide | None = None
    """The side of its track to which the radar looked."""
    near_range: NearRange | None = None
    """The end of the range axis that is nearer the radar. Shadows fall towards the other."""
    noise: np.ndarray | None = None
    """Thermal noise power, shaped as `data`, that is to be taken off the despeckled image."""

    @property
    def is_complex(self) -> bool:
        """True if the pixels have a phase."""
        return self.kind == "complex"

    def validity(self) -> np.ndarray:
        """Return a (rows, cols) mask that is False at nodata, zero borders included."""
        return valid_pixels(self.data, self.valid)

    def linear(self, valid: np.ndarray | None = None) -> np.ndarray:
        """Return complex64 pixels for an SLC, and otherwise float32 amplitude. Nodata is zero.

        `valid` is `validity()`, if the caller has it.
        """
        data = np.where(
            self.validity() if valid is None else valid,
            self.data,
            -np.inf if self.kind == "db" else 0,
        )
        if self.is_complex:
            return data.astype(np.complex64, copy=False)
        data = data.astype(np.float32, copy=False)
        if self.kind == "db":
            return 10 ** (data / 20)
        # Noise subtraction leaves small negative intensities.
        return np.sqrt(np.maximum(data, 0)) if self.kind == "intensity" else np.abs(data)

    def amplitude(self) -> np.ndarray:
        """Return the (channels, rows, cols) linear amplitude, with zeros at nodata."""
        return np.abs(self.linear())

    def intensity(self) -> np.ndarray:
        """Return the (channels, rows, cols) intensity, with zeros at nodata."""
        return self.amplitude() ** 2

    def oriented(self) -> "SarImage":
        """Return the image as models see it. A `transposed` one gets azimuth down the rows."""
        if not self.transposed:
            return self
        valid = None if self.valid is None else self.valid.T
        data = self.data.swapaxes(1, 2)
        noise = None if self.noise is None else self.noise.swapaxes(1, 2)
        return replace(
            self, data=data, valid=valid, noise=noise, transposed=False, georeference=None
        )


def without_noise(intensity: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Never more than 20 dB under the noise, since zero would pass for nodata."""
    return np.maximum(intensity - noise, _NOISE_FLOOR * noise, dtype=np.float32)


def _checked(image: SarImage) -> SarImage:
    """Pixels that no reader has seen get a reader's treatment of masks, fill values and kinds."""
    data, valid = np.ma.getdata(image.data), image.valid
    missing = np.ma.getmaskarray(image.data)
    if data.dtype.kind in "if":
        missing = missing | is_fill(data)
    if data.dtype.kind in "fc":
        missing = missing | ~np.isfinite(data)
    if missing.any():
        valid = np.asarray(~missing.any(axis=0) & (True if valid is None else valid))
    if not image.is_complex:
        step = max(1, int(np.sqrt(data[0].size / _CHECKED_PIXELS)))
        sample = data[:, ::step, ::step]
        usable = sample.any(axis=0) & (True if valid is None else valid[::step, ::step])
        if cause := contradiction(sample[:, usable], image.kind):
            raise DataError(
                f"The array is taken as {image.kind}, but {cause} "
                "In Python, give the kind as in sarforge.SarImage(array, 'db')."
            )
    return (
        image
        if data is image.data and valid is image.valid
        else replace(image, data=data, valid=valid)
    )


def as_image(image: SarImage | np.ndarray) -> SarImage:
    """A bare (rows, cols) or (channels, rows, cols) array is SLC if complex, else amplitude.

    The masked pixels of a masked array are nodata. Values that contradict the kind are refused.
    """
    if isinstance(image, SarImage):
        return image if image.source and not np.ma.isMA(image.data) else _checked(image)
    data = image if np.ma.isMA(image) else np.asarray(image)
    channels_last = data.ndim == 3 and data.shape[2] <= 4 < data.shape[0]
    if data.ndim not in (2, 3) or channels_last or data.size == 0 or data.dtype.kind not in "uifc":
        raise DataError(
            "An image is a numeric array of (rows, cols) or (channels, rows, cols), "
            f"not {data.dtype} of shape {data.shape}. sarforge.read() opens files."
        )
    kind: PixelKind = "complex" if np.iscomplexobj(data) else "amplitude"
    return _checked(SarImage(data.reshape(-1, *data.shape[-2:]), kind))

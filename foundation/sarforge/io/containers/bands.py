"""Stored bands, before anything is decided about what they mean."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sarforge.io.containers.source import RESTORE, Source
from sarforge.io.image import Georeference, Window

MAX_SIDE = 1_000_000
MAX_BANDS = 256
"""Over a year of Sentinel-1 in two polarisations."""
MAX_DECODED_BYTES = 512 * 2**20
"""Of anything that must be decoded in one piece: a picture, a MATLAB array, a tile."""
MAX_EXPANSION = 10_000
EXPANSION_EXEMPT_BYTES = 256 * 2**20
Test = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Bands:
    """Bands of one size that are read by window, with what their file says of them."""

    shape: tuple[int, int, int]
    """(bands, rows, cols)"""
    dtype: np.dtype
    read: Callable[[Window], np.ndarray]
    names: tuple[str, ...] = ()
    """The description and unit of each band, as the file words them."""
    nodata: float | None = None
    valid: Callable[[Window], np.ndarray] | None = None
    georeference: Georeference | None = None
    notes: tuple[str, ...] = ()
    packings: tuple[tuple[float, float], ...] = ()
    """Each band's (scale, offset), if the file says that a value is stored × scale + offset."""
    is_raster: bool = False
    """True for a GIS raster, such as a GeoTIFF; False for a bare array or a picture."""
    missing: tuple[Test, ...] = ()
    """For each band, which of its stored values are nodata besides `nodata`."""

    def only(self, indices: Sequence[int]) -> "Bands":
        """These bands, in this order."""
        return replace(
            self,
            shape=(len(indices), *self.shape[1:]),
            read=lambda window: self.read(window)[list(indices)],
            names=tuple(self.names[index] for index in indices) if self.names else (),
            packings=tuple(self.packings[index] for index in indices) if self.packings else (),
            missing=tuple(self.missing[index] for index in indices) if self.missing else (),
        )

    def with_missing_masked(self) -> "Bands":
        """With `missing` as part of the mask. That is done once the wanted bands are chosen."""

        def valid(window: Window) -> np.ndarray:
            pairs = zip(self.missing, self.read(window), strict=True)
            return ~np.logical_or.reduce([is_missing(band) for is_missing, band in pairs])

        return replace(self, missing=()).masked(valid) if self.missing else self

    def masked(self, valid: Callable[[Window], np.ndarray] | None) -> "Bands":
        """With one more mask. A pixel is valid where every mask says so."""
        if (known := self.valid) is None or valid is None:
            return replace(self, valid=known or valid)
        return replace(self, valid=lambda window: known(window) & valid(window))

    def noting(self, note: str) -> "Bands":
        """With one more note for the user."""
        return replace(self, notes=(*self.notes, note))


def in_memory(array: np.ndarray) -> Bands:
    """`array` is (bands, rows, cols)."""
    bands, rows, cols = array.shape
    return Bands((bands, rows, cols), array.dtype, lambda window: array[:, *window.slices].copy())


def joined(source: Source, parts: Sequence[Bands]) -> Bands:
    """The bands of several arrays or files of one size, one after another."""
    parts = [part.with_missing_masked() for part in parts]
    first = parts[0]
    if any(part.shape[1:] != first.shape[1:] for part in parts):
        raise source.error(f"its bands differ in size. {RESTORE}")
    packings = (packing for part in parts for packing in part.packings or [(1, 0)] * part.shape[0])
    whole = replace(
        first,
        shape=(sum(part.shape[0] for part in parts), *first.shape[1:]),
        dtype=np.result_type(*(part.dtype for part in parts)),
        read=lambda window: np.concatenate([part.read(window) for part in parts]),
        names=(),
        packings=tuple(packings),
        georeference=next((part.georeference for part in parts if part.georeference), None),
    )
    for part in parts[1:]:
        whole = whole.masked(part.valid)
    if len({str(part.nodata) for part in parts}) > 1:
        whole = replace(whole, nodata=None)
        for part in parts:
            whole = whole.masked(_not_nodata(part))
    return whole


def _not_nodata(bands: Bands) -> Callable[[Window], np.ndarray] | None:
    if bands.nodata is None:
        return None
    return lambda window: (bands.read(window) != bands.nodata).all(axis=0)


def check_shape(source: Source, shape: Sequence[int]) -> None:
    """Refuse (bands, rows, cols) that are empty or over the limits."""
    bands, rows, cols = shape
    if min(shape) < 1:
        raise source.error(f"holds no pixels: its size is {bands} × {rows} × {cols}.")
    if max(rows, cols) > MAX_SIDE:
        raise source.error(
            f"claims {rows:,} × {cols:,} pixels, over the limit of {MAX_SIDE:,} a side. "
            f"Its header is probably damaged. {RESTORE}"
        )
    if bands > MAX_BANDS:
        raise source.error(
            f"has {bands:,} bands, over the limit of {MAX_BANDS}. Save each image as its own file."
        )


def check_expansion(source: Source, shape: Sequence[int], dtype: np.dtype) -> None:
    """Compressed and sparse formats let a few bytes claim any number of pixels."""
    claimed = math.prod(shape) * dtype.itemsize
    if claimed > EXPANSION_EXEMPT_BYTES and claimed > MAX_EXPANSION * source.size:
        raise source.error(
            f"{source.size:,} bytes claim to hold {claimed / 2**20:,.0f} MiB of pixels, over the "
            f"limit of {MAX_EXPANSION:,} to 1. It is empty, or its header is damaged."
        )


def without_alpha(bands: Bands) -> Bands:
    """The last band is opacity: transparent pixels become nodata."""
    colours = bands.only(range(bands.shape[0] - 1))
    return colours.masked(lambda window: bands.read(window)[-1].real > 0)

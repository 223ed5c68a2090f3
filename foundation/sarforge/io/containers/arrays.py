"""Which axes of a bare array are rows, columns and bands."""

import math
from typing import Any, Protocol

import numpy as np

from sarforge.io.containers.bands import Bands, check_expansion, check_shape
from sarforge.io.containers.source import Source
from sarforge.io.image import Window

_MAX_BAND_AXIS = 8  # four polarisations as I and Q


class Array(Protocol):
    """numpy's, h5py's and `StridedArray`."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __getitem__(self, slices: tuple[slice, ...], /) -> Any: ...


def is_numeric(dtype: np.dtype) -> bool:
    """Plain numbers, or the (real, imaginary) records of HDF5 and MATLAB."""
    if dtype.names is None:
        return dtype.kind in "buifc"
    pairs = (("r", "i"), ("re", "im"), ("real", "imag"), ("i", "q"))
    names = tuple(name.lower() for name in dtype.names)
    return names in pairs and all(dtype[name].kind in "if" for name in dtype.names)


def _image_axes(source: Source, shape: tuple[int, ...]) -> int:
    """The row axis: rows and columns are adjacent, and all other axes together are few."""

    def bands(axis: int) -> int:
        return math.prod(shape[:axis] + shape[axis + 2 :])

    # In a tie, channels come first.
    axis = min(reversed(range(len(shape) - 1)), key=bands, default=None)
    if axis is None or len(shape) > 4 or bands(axis) > _MAX_BAND_AXIS:
        raise source.error(
            f"an array of shape {shape} is not one image. Save each image as (rows, cols), "
            "with any channels or I/Q pairs first or last."
        )
    return axis


def array_bands(
    source: Source, array: Array, is_in_source: bool = True, bands_first: bool = False
) -> Bands:
    """Unless `is_in_source`, the source only describes the array, and its size proves nothing.

    Unless the file says `bands_first`, the rows and columns are found from the shape.
    """
    if not is_numeric(array.dtype):
        raise source.error(f"holds {array.dtype} values. Save the pixels as a numeric array.")
    if 0 in array.shape:
        raise source.error(f"holds no pixels: its shape is {array.shape}.")
    axis = len(array.shape) - 2 if bands_first else _image_axes(source, array.shape)
    rows, cols = array.shape[axis : axis + 2]
    shape = (math.prod(array.shape) // (rows * cols), rows, cols)
    check_shape(source, shape)
    if is_in_source:
        check_expansion(source, shape, array.dtype)
    fields = array.dtype.names
    dtype = np.dtype(np.complex64) if fields else array.dtype.newbyteorder("=")
    whole = (slice(None),) * len(array.shape)

    def read(window: Window) -> np.ndarray:
        values = array[*whole[:axis], *window.slices, *whole[axis + 2 :]]
        if fields:
            values = complex_from(values[fields[0]], values[fields[1]])
        values = np.moveaxis(values, (axis, axis + 1), (-2, -1))
        return np.asarray(values, dtype).reshape(shape[0], window.rows, window.cols)

    return Bands(shape, dtype, read)


def complex_from(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    """As complex64, with no wider array on the way."""
    values = np.empty(real.shape, np.complex64)
    values.real, values.imag = real, imaginary
    return values


def as_text(value: Any) -> str:
    """An attribute's or dataset's first element, however it is stored; empty if it has none."""
    first = next(iter(np.ravel(value)), "") if getattr(value, "shape", ()) is not None else ""
    return (first.decode(errors="replace") if isinstance(first, bytes) else str(first)).strip()

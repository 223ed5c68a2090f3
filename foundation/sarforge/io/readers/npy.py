"""NumPy's .npy: complex, I/Q pairs or real, with channels first or last."""

import io
import math
from typing import NamedTuple

import numpy as np
from numpy.lib import format as npy_format

from sarforge.io.containers.arrays import array_bands
from sarforge.io.containers.source import RESTORE, Source
from sarforge.io.containers.strided import StridedArray
from sarforge.io.options import ReadOptions
from sarforge.io.pixels.interpret import make_scene
from sarforge.io.scene import Scene


class Header(NamedTuple):
    """The layout of the array, and where its values start."""

    shape: tuple[int, ...]
    fortran: bool
    dtype: np.dtype
    offset: int


def read_header(source: Source) -> Header:
    """Of any version of the format."""
    with source.parsing(), io.BytesIO(source.head) as file:
        if npy_format.read_magic(file) == (1, 0):
            return Header(*npy_format.read_array_header_1_0(file), file.tell())
        return Header(*npy_format.read_array_header_2_0(file), file.tell())


def open_array(source: Source) -> StridedArray:
    """Refused if it holds objects, or has another size than its header describes."""
    shape, fortran, dtype, offset = read_header(source)
    if min(shape, default=0) < 0:
        raise source.error(f"damaged: its header gives the shape {shape}. {RESTORE}")
    if dtype.hasobject:
        raise source.error("holds pickled objects, which are never loaded. Save a numeric array.")
    source.require_exactly(offset + math.prod(shape) * dtype.itemsize)
    return StridedArray.contiguous(source, offset, dtype, shape, fortran)


def open_scenes(source: Source, options: ReadOptions) -> list[Scene]:
    """The array, as one scene."""
    return [make_scene(source, "NumPy", array_bands(source, open_array(source)), options)]

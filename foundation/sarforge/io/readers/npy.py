"""NumPy's .npy: complex, I/Q pairs or real, with channels first or last."""

import warnings

from numpy.lib import format as npy_format

from sarforge.io.arrays import array_bands
from sarforge.io.interpret import make_scene
from sarforge.io.options import ReadOptions
from sarforge.io.scene import Scene
from sarforge.io.source import Source
from sarforge.io.strided import StridedArray


def open_array(source: Source) -> StridedArray:
    with source.parsing(), source.open() as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about headers that Python 2 wrote
        first_version = npy_format.read_magic(file) == (1, 0)
        read_header = (
            npy_format.read_array_header_1_0 if first_version else npy_format.read_array_header_2_0
        )
        shape, fortran, dtype = read_header(file)
        offset = file.tell()
    if dtype.hasobject:
        raise source.error("holds pickled objects, which are never loaded. Save a numeric array.")
    return StridedArray.contiguous(source, offset, dtype, shape, fortran)


def open_scenes(source: Source, options: ReadOptions) -> list[Scene]:
    return [make_scene(source, "NumPy", array_bands(source, open_array(source)), options)]

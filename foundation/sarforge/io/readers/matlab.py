"""MATLAB's .mat up to version 7, as in the SAMPLE data set. Version 7.3 is HDF5."""

import io
import math
import struct
import zlib
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.io import loadmat, whosmat

from sarforge.io.containers.bands import MAX_DECODED_BYTES
from sarforge.io.containers.source import RESTORE, Source
from sarforge.io.options import ReadOptions
from sarforge.io.pixels.variables import Variable, open_variables
from sarforge.io.scene import Scene

_NUMERIC = {
    "double",
    "single",
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
}
_SAMPLE_IMAGE = "complex_img"
_HEADER_BYTES = 128
_COMPRESSED = 15
_NUMERIC_CLASSES = range(6, 16)
_COMPLEX_FLAG = 0x800
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16}
_FIX = "Save it with -v7.3, which is read by window."


def _check_tags(source: Source, variable: bytes, order: str) -> None:
    """A numeric array is flags, dimensions, name, real part and perhaps imaginary part."""
    flags = struct.unpack_from(f"{order}I", variable, 16)[0]
    if flags & 0xFF not in _NUMERIC_CLASSES:
        return
    offset = 24
    for _ in range(4 if flags & _COMPLEX_FLAG else 3):
        word, size = struct.unpack_from(f"{order}II", variable, offset)
        offset += 8 if word >> 16 else 8 + size + -size % 8  # up to 4 bytes share their tag
        if word & 0xFFFF not in _DATA_TYPES or offset > len(variable) + 7:
            raise source.error(f"damaged: a variable has an impossible type or size. {RESTORE}")


def _unpacked(source: Source) -> bytes:
    """The file with its variables inflated.

    scipy parses as it inflates, with no limit and before the checksum, and damage can crash it.
    """
    content = source.content(MAX_DECODED_BYTES)
    order = "<" if content[126:128] == b"IM" else ">"
    pieces, offset, total = [content[:_HEADER_BYTES]], _HEADER_BYTES, 0
    while offset < len(content):
        element_type, size = struct.unpack_from(f"{order}II", content, offset)
        source.require_bytes(end := offset + 8 + size)
        piece = content[offset:end]
        if element_type == _COMPRESSED:
            inflater = zlib.decompressobj()
            tag = inflater.decompress(piece[8:], 8)
            claimed = struct.unpack(f"{order}II", tag)[1]
            source.limit(total + claimed, MAX_DECODED_BYTES, "its unpacked size", _FIX)
            piece = tag + inflater.decompress(inflater.unconsumed_tail, claimed + 1)
            if not inflater.eof or len(piece) != claimed + 8:
                raise source.error(f"damaged: a compressed variable has the wrong size. {RESTORE}")
        _check_tags(source, piece, order)
        pieces.append(piece)
        offset, total = end, total + len(piece)
    return b"".join(pieces)


def open_scenes(source: Source, options: ReadOptions) -> list[Scene]:
    """The image among the file's arrays."""
    content = _unpacked(source)

    def load(name: str, shape: tuple[int, ...]) -> np.ndarray:
        source.limit(math.prod(shape), MAX_DECODED_BYTES, name, _FIX)
        return np.asarray(loadmat(io.BytesIO(content), variable_names=[name])[name])

    listed = whosmat(io.BytesIO(content))
    if len({name for name, *_ in listed}) < len(listed):
        raise source.error(f"damaged: two variables share a name. {RESTORE}")
    variables = {
        name: Variable(shape, partial(load, name, shape))
        for name, shape, matlab_class in listed
        if matlab_class in _NUMERIC
    }
    if _SAMPLE_IMAGE not in variables or options.part in variables:
        return [open_variables(source, "MATLAB", variables, options)]
    image = {_SAMPLE_IMAGE: variables[_SAMPLE_IMAGE]}
    scene = open_variables(source, "MATLAB", image, options)
    return [
        replace(scene, notes=(*scene.notes, f"Read {_SAMPLE_IMAGE}, the image of a SAMPLE chip."))
    ]

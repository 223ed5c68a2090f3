"""An uncompressed array inside a file, read by slice with bounded memory."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

from sarforge.io.containers.source import RESTORE, Source

_MAX_REQUEST_BYTES = 16 * 2**20
# Bytes that are cheaper to read and drop than to step over with another request.
_LOCAL_GAP_BYTES = 2**15


@dataclass(frozen=True, eq=False)
class StridedArray:
    """An array of raw values in a file. Slicing it reads them."""

    source: Source
    offset: int
    dtype: np.dtype
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    """In bytes, and positive."""

    def __post_init__(self) -> None:
        self.source.require_bytes(self.offset + self._span(self.shape))

    @classmethod
    def contiguous(
        cls,
        source: Source,
        offset: int,
        dtype: np.dtype,
        shape: Sequence[int],
        fortran: bool = False,
    ) -> "StridedArray":
        strides = (
            dtype.itemsize * math.prod(shape[:axis] if fortran else shape[axis + 1 :])
            for axis in range(len(shape))
        )
        return cls(source, offset, dtype, tuple(shape), tuple(strides))

    def __getitem__(self, slices: tuple[slice, ...]) -> np.ndarray:
        """One slice for each axis, without steps. The result is in native byte order."""
        ranges = [range(size)[part] for size, part in zip(self.shape, slices, strict=True)]
        out = np.empty([len(part) for part in ranges], self.dtype.newbyteorder("="))
        start = sum(part.start * stride for part, stride in zip(ranges, self.strides, strict=True))
        self.source.verify()
        if out.size:
            with self.source.open() as file:
                self._fill(file, out, self.offset + start)
        return out

    def _span(self, shape: Sequence[int]) -> int:
        steps = zip(shape, self.strides, strict=True)
        return self.dtype.itemsize + sum((size - 1) * stride for size, stride in steps)

    def _fill(self, file: BinaryIO, out: np.ndarray, offset: int) -> None:
        """Read the bytes that `out` spans at once, or halve it along its outermost axis."""
        span = self._span(out.shape)
        gap = _MAX_REQUEST_BYTES if self.source.is_remote else out.nbytes + _LOCAL_GAP_BYTES
        if span <= min(_MAX_REQUEST_BYTES, out.nbytes + gap) or out.size == 1:
            file.seek(offset)
            content = file.read(span)
            if len(content) < span:
                raise self.source.error(f"was truncated while it was being read. {RESTORE}")
            out[...] = np.ndarray(out.shape, self.dtype, content, strides=self.strides)
            return
        axis = max(range(out.ndim), key=lambda axis: (out.shape[axis] > 1, self.strides[axis]))
        half, before = out.shape[axis] // 2, (slice(None),) * axis
        self._fill(file, out[*before, :half], offset)
        self._fill(file, out[*before, half:], offset + half * self.strides[axis])

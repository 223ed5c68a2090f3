"""NetCDF: version 4, which is HDF5, and the classic formats, whose arrays are raw."""

import math
from functools import partial
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from sarforge.io.containers.markup import MAX_XML_BYTES
from sarforge.io.containers.source import RESTORE, Source
from sarforge.io.containers.strided import StridedArray
from sarforge.io.options import ReadOptions
from sarforge.io.readers import cf
from sarforge.io.scene import Scene

if TYPE_CHECKING:
    from sarforge.io.containers.hdf5_file import Hdf5File

_TYPES = dict(enumerate(["i1", "S1", "i2", "i4", "f4", "f8", "u1", "u2", "u4", "i8", "u8"], 1))
_MAX_ENTRIES = 500_000


def from_hdf5(file: "Hdf5File", options: ReadOptions) -> list[Scene]:
    """Empty unless the root holds an image with named dimensions."""
    if not {"_NCProperties", "Conventions"} & set(file.root.attrs):
        return []
    cf.check_count(file.source, len(names := file.names("")))
    variables = {}
    for name in names:
        node = file.find(name)
        # A dimension without coordinates is a dataset that was never written.
        if hasattr(node, "dims") and not str(node.attrs.get("NAME")).count("not a netCDF var"):
            scales = (axis.values() for axis in node.dims)
            dims = tuple(scale[0].name.lstrip("/") if scale else "" for scale in scales)
            variables[name] = cf.Variable(
                node.shape or (), dims, node.attrs, partial(file.array, name)
            )
    if not any(len(variable.shape) >= 2 for variable in variables.values()):
        return []
    return cf.open_grid(file.source, "NetCDF", variables, options)


class _Header:
    """scipy's reader would load every array whole unless the file is local."""

    def __init__(self, source: Source, file: BinaryIO) -> None:
        self._source, self._file, self._entries = source, file, 0
        version = self._take(4)[3]
        self.count_bytes, self.offset_bytes = {1: (4, 4), 2: (4, 8), 5: (8, 8)}[version]

    def _take(self, size: int) -> bytes:
        self._source.limit(self._file.tell() + size, MAX_XML_BYTES, "its header")
        self._source.require_bytes(self._file.tell() + size)
        return self._file.read(size + -size % 4)[:size]

    def number(self, size: int = 0) -> int:
        return int.from_bytes(self._take(size or self.count_bytes))

    def name(self) -> str:
        return self._take(self.number()).decode(errors="replace")

    def dtype(self) -> np.dtype:
        return np.dtype(">" + _TYPES[self.number(4)])

    def entries(self, is_tagged: bool = True) -> range:
        self._take(4 * is_tagged)
        self._entries += (count := self.number())
        if self._entries > _MAX_ENTRIES:
            raise self._source.error(f"its header has over {_MAX_ENTRIES:,} entries. {RESTORE}")
        return range(count)

    def attributes(self) -> dict[str, Any]:
        found = {}
        for _ in self.entries():
            name, dtype = self.name(), self.dtype()
            content = self._take(self.number() * dtype.itemsize)
            found[name] = content if dtype.kind == "S" else np.frombuffer(content, dtype)
        return found


def open_scenes(source: Source, options: ReadOptions) -> list[Scene]:
    """The images of a classic file. Version 4 comes through `from_hdf5`."""
    with source.open() as file:
        header = _Header(source, file)
        records = header.number()
        dimensions = [(header.name(), header.number()) for _ in header.entries()]
        header.attributes()
        listed, record_sizes = [], []
        for _ in header.entries():
            name = header.name()
            dims = [dimensions[header.number()] for _ in header.entries(is_tagged=False)]
            attrs, dtype, _ = header.attributes(), header.dtype(), header.number()
            listed.append((name, dims, attrs, dtype, header.number(header.offset_bytes)))
            if dims and dims[0][1] == 0:  # the unlimited dimension
                record_sizes.append(dtype.itemsize * math.prod(size for _, size in dims[1:]))
    cf.check_count(source, len(listed))
    # Records of all such variables are interleaved, and padded unless there is only one.
    record_bytes = sum(size + -size % 4 * (len(record_sizes) > 1) for size in record_sizes)
    variables = {}
    for name, dims, attrs, dtype, offset in listed:
        shape = tuple(size or records for _, size in dims)
        strides = [dtype.itemsize * math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        if dims and dims[0][1] == 0:
            strides[0] = record_bytes
        load = partial(StridedArray, source, offset, dtype, shape, tuple(strides))
        variables[name] = cf.Variable(shape, tuple(dim for dim, _ in dims), attrs, load)
    return cf.open_grid(source, "NetCDF", variables, options)

"""HDF5: a provider's product, or else plain named arrays, as in MATLAB's version 7.3."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice

import h5py
import numpy as np

from sarforge.io.containers.arrays import Array, is_numeric
from sarforge.io.containers.hdf5_file import Hdf5File
from sarforge.io.containers.source import Source
from sarforge.io.missions import cosmo, iceye, nisar, opera
from sarforge.io.options import ReadOptions
from sarforge.io.pixels.variables import Variable, open_variables
from sarforge.io.readers import netcdf
from sarforge.io.scene import Scene

PROVIDERS = (nisar, opera, iceye, cosmo, netcdf)
"""Each has `from_hdf5(file, options)`, which gives no scene for another provider's file."""
_MAX_DEPTH = 32
_MAX_OBJECTS = 2000


@dataclass(frozen=True)
class _ColumnMajor:
    """MATLAB's view of a dataset, whose axes it stores in reverse."""

    dataset: h5py.Dataset

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.dataset.shape[::-1])

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.dataset.dtype)

    def __getitem__(self, slices: tuple[slice, ...]) -> np.ndarray:
        return np.asarray(self.dataset[slices[::-1]]).T


def _paths(file: Hdf5File, group: str = "", parents: tuple[object, ...] = ()) -> Iterator[str]:
    """A link back to a group that holds it is not followed."""
    if (node := file.find(group)) in parents or not (names := file.names(group)):
        return
    if len(parents) == _MAX_DEPTH:
        raise file.source.error(f"its groups are nested deeper than the limit of {_MAX_DEPTH}.")
    for name in names:
        if not name.startswith("#"):  # MATLAB's own bookkeeping
            yield (path := f"{group}/{name}".lstrip("/"))
            yield from _paths(file, path, (*parents, node))


def open_scenes(source: Source, options: ReadOptions) -> list[Scene]:
    """By the first provider that knows the layout, or else as plain arrays."""
    file = Hdf5File(source)
    for provider in PROVIDERS:
        if scenes := provider.from_hdf5(file, options):
            return list(scenes)
    is_matlab = source.head.startswith(b"MATLAB")

    def load(path: str) -> Array:
        return _ColumnMajor(file.array(path)) if is_matlab else file.array(path)

    paths = list(islice(_paths(file), _MAX_OBJECTS + 1))
    if len(paths) > _MAX_OBJECTS:
        raise source.error(f"holds more than the limit of {_MAX_OBJECTS:,} groups and datasets.")
    variables = {
        path: Variable(node.shape or (), partial(load, path), node.attrs)
        for path in paths
        if isinstance(node := file.find(path), h5py.Dataset) and is_numeric(node.dtype)
    }
    return [open_variables(source, "MATLAB" if is_matlab else "HDF5", variables, options)]

"""An HDF5 file in which no link, and no dataset, can lead to another file."""

import posixpath
from typing import Any

import h5py
import numpy as np

from sarforge.io.containers.arrays import array_bands, as_text
from sarforge.io.containers.bands import MAX_DECODED_BYTES, Bands
from sarforge.io.containers.source import RESTORE, Source

_MAX_LINK_STEPS = 64
_MAX_METADATA_BYTES = 64 * 2**20
_CHUNK_CACHE_BYTES = 32 * 2**20


class Hdf5File:
    """An open file, whose objects are found by their paths."""

    def __init__(self, source: Source) -> None:
        self.source = source
        source.verify()
        file = source.local_path or source.open()
        self.root = h5py.File(file, "r", locking=False, rdcc_nbytes=_CHUNK_CACHE_BYTES)

    def find(self, path: str) -> Any:
        """The group or dataset at `path`, or None. Each link is looked at before it is followed."""
        node, pending, links = self.root, path.split("/"), 0
        while pending := [name for name in pending if name not in ("", ".")]:
            name = pending.pop(0)
            link = node.get(name, getlink=True) if isinstance(node, h5py.Group) else None
            if link is None:
                return None
            if isinstance(link, h5py.SoftLink):
                if (links := links + 1) > _MAX_LINK_STEPS:
                    raise self.source.error(
                        f"the links at {path} form a loop, or a chain over the limit of "
                        f"{_MAX_LINK_STEPS}."
                    )
                pending = posixpath.join(node.name, link.path).split("/") + pending
                node = self.root
            elif isinstance(link, h5py.HardLink):
                node = node[name]
            else:
                raise self._leads_outside(path)
        if isinstance(node, h5py.Dataset) and (node.is_virtual or node.external):
            raise self._leads_outside(path)
        return node

    def _leads_outside(self, path: str) -> Exception:
        return self.source.error(
            f"{path} refers to another file, and such links are never followed. "
            "Copy the data into this file, or read the other file itself."
        )

    def names(self, path: str) -> list[str]:
        group = self.find(path)
        return sorted(group) if isinstance(group, h5py.Group) else []

    def _dataset(self, path: str) -> h5py.Dataset:
        if not isinstance(dataset := self.find(path), h5py.Dataset):
            raise self.source.error(f"damaged: it has no dataset {path}. {RESTORE}")
        if dataset.chunks:
            chunk_bytes = int(np.prod(dataset.chunks, dtype=float)) * dataset.dtype.itemsize
            self.source.limit(chunk_bytes, MAX_DECODED_BYTES, f"one chunk of {path}")
        return dataset

    def array(self, path: str) -> h5py.Dataset:
        dataset = self._dataset(path)
        if dataset.size and not dataset.id.get_storage_size():
            raise self.source.error(f"the pixels of {path} were never written. {RESTORE}")
        return dataset

    def bands(self, path: str) -> Bands:
        return array_bands(self.source, self.array(path))

    def values(self, path: str) -> np.ndarray:
        dataset = self._dataset(path)
        self.source.limit(dataset.nbytes, _MAX_METADATA_BYTES, path)
        return np.asarray(dataset[()])

    def text(self, path: str) -> str:
        """Empty if there is no such dataset."""
        return "" if self.find(path) is None else as_text(self.values(path))

    def number(self, path: str) -> float:
        """Zero if there is no such dataset."""
        return 0.0 if self.find(path) is None else float(self.values(path).ravel()[0])

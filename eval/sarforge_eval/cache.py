"""Work that probes and models share: data in memory, and features and controls on disk too."""

import io
import json
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from sarforge import storage
from sarforge.errors import NotFoundError
from sarforge.models.frozen import FrozenModel
from sarforge.version import VERSION
from sarforge_eval.datasets.source import digest_of

T = TypeVar("T")


def model_digest(model: FrozenModel) -> str:
    """Identifies a network by its config and weights."""
    weights = (w.cpu().numpy() for w in model.network.state_dict().values())
    return digest_of([json.dumps(model.info.network, sort_keys=True), *weights])


class Cache:
    """Keys hold digests of weights and pixels, so an entry cannot go stale. Deleting is safe."""

    def __init__(self, folder: storage.Uri | None = None) -> None:
        self.folder = folder
        self._entries: dict[str, Any] = {}
        self._data: tuple[object, Any] = (None, None)

    def data(self, key: object, load: Callable[[], T]) -> T:
        """Only the latest data set is kept."""
        if self._data[0] != key:
            self._data = (None, None)
            self._data = (key, load())
        return self._data[1]

    def array(self, key: Sequence[object], compute: Callable[[], np.ndarray]) -> np.ndarray:
        def encode(array: np.ndarray) -> bytes:
            np.save(buffer := io.BytesIO(), array, allow_pickle=False)
            return buffer.getvalue()

        return self._get(key, ".npy", compute, encode, lambda saved: np.load(io.BytesIO(saved)))

    def plain(self, key: Sequence[object], compute: Callable[[], T]) -> T:
        """For values that JSON can hold."""
        return self._get(key, ".json", compute, lambda v: json.dumps(v).encode(), json.loads)

    def _get(
        self,
        key: Sequence[object],
        extension: str,
        compute: Callable[[], T],
        encode: Callable[[T], bytes],
        decode: Callable[[bytes], T],
    ) -> T:
        name = digest_of([VERSION, *key])[:32] + extension
        if name not in self._entries and self.folder is None:
            self._entries[name] = compute()
        elif name not in self._entries and self.folder is not None:
            uri = storage.join(self.folder, name)
            try:
                self._entries[name] = decode(storage.read_bytes(uri))
            except (NotFoundError, ValueError, EOFError):
                self._entries[name] = compute()
                storage.write_bytes(uri, encode(self._entries[name]))
        return self._entries[name]

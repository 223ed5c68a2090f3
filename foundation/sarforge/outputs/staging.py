"""Outputs too large for memory: written to a local file, then published whole."""

import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sarforge import storage
from sarforge.errors import StorageError


@contextmanager
def staged(uri: storage.Uri) -> Iterator[Path]:
    """A path to write to. It becomes `uri` if the block ends well, and is removed if not."""
    is_remote = storage.is_remote(uri)
    folder = Path(tempfile.gettempdir()) if is_remote else storage.local_path(uri).absolute().parent
    path = folder / f".{uuid.uuid4().hex}.partial"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        try:
            yield path
            if is_remote:
                filesystem, key = storage.filesystem(uri)
                storage.attempt(uri, lambda: filesystem.put_file(str(path), key))
            else:
                path.replace(storage.local_path(uri))
        finally:
            path.unlink(missing_ok=True)
    except OSError as error:
        raise StorageError(
            f"{storage.redact(uri)}: cannot be written ({error.strerror or error}). "
            f"Check that {folder} is a folder with free space."
        ) from None

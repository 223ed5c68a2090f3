"""The run's folder as a pyarrow filesystem, for the few files that Ray Train itself keeps there.

pyarrow's own S3 client fails multipart uploads on some servers, and Ray does not retry a request.
"""

import io
from collections.abc import Callable
from functools import partial
from typing import Any

import pyarrow
from pyarrow.fs import FSSpecHandler, PyFileSystem

from sarforge import storage


class _Upload(io.BytesIO):
    def __init__(self, write: Callable[[bytes], object]) -> None:
        super().__init__()
        self._write = write

    def close(self) -> None:
        if not self.closed:
            self._write(self.getvalue())
        super().close()


class _PatientHandler(FSSpecHandler):
    def __init__(self, uri: str) -> None:
        super().__init__(storage.filesystem(uri)[0])
        self._uri = uri

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._uri,)

    def _attempt(self, request: Callable[..., Any], *arguments: Any) -> Any:
        storage.expect_outages()
        return storage.attempt(self._uri, partial(request, *arguments))

    def get_file_info(self, paths: list[str]) -> Any:
        return self._attempt(super().get_file_info, paths)

    def create_dir(self, path: str, recursive: bool) -> None:
        """Writing a file makes its folders."""

    def open_output_stream(self, path: str, metadata: Any) -> Any:
        return pyarrow.PythonFile(
            _Upload(partial(self._attempt, self.fs.pipe_file, path)), mode="w"
        )


def ray_storage(uri: str) -> dict[str, Any]:
    """The storage arguments of a `RunConfig`."""
    return {
        "storage_path": storage.filesystem(uri)[1],
        "storage_filesystem": PyFileSystem(_PatientHandler(uri)),
    }

"""A file that a reader is given, wherever it lies: a folder, an object store or a zip."""

import io
import posixpath
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import BinaryIO
from urllib.parse import unquote

from sarforge import storage
from sarforge.errors import TOO_DEEP, ReadError, SarforgeError, naming_missing_libraries

HEAD_BYTES = 2**18
"""Enough to hold a whole chip, so that recognising and reading one takes a single request."""
RESTORE = "Copy or download it again."


class Source:
    """Reads a file's bytes, finds the files beside it, and names it in errors."""

    def __init__(self, uri: str, size: int | None = None, has_sidecars: bool = True) -> None:
        self.uri = uri
        self.is_link = is_link = storage.is_link(uri)
        self.is_signed = is_link and "?" in uri
        self.name = (unquote(uri.partition("?")[0]) if is_link else uri).rpartition("/")[2]
        self.stem = posixpath.splitext(self.name)[0]
        self._has_sidecars = has_sidecars and not self.is_signed  # a link may open one object only
        self.is_remote = storage.is_remote(uri)
        self._size = size

    def __str__(self) -> str:
        return storage.redact(self.uri)

    @property
    def size(self) -> int:
        if self._size is None:
            self._size = storage.size(self.uri)
        return self._size

    @property
    def version(self) -> tuple[int, int]:
        """Changes when a local file is rewritten; of a remote one, only the size is known."""
        return self.size, Path(path).stat().st_mtime_ns if (path := self.local_path) else 0

    @cached_property
    def head(self) -> bytes:
        if self.is_link:
            head = storage.read_start(self.uri, HEAD_BYTES, is_ranged=True)
        else:
            with self._open() as file:
                head = file.read(HEAD_BYTES)
        if len(head) < HEAD_BYTES:
            self._size = len(head)
        return head

    def open(self) -> BinaryIO:
        return io.BytesIO(self.head) if len(self.head) < HEAD_BYTES else self._open()

    def _open(self) -> BinaryIO:
        if not self.is_remote:
            # Opening a pipe would wait for ever.
            if storage.attempt(self.uri, storage.local_path(self.uri).is_fifo):
                raise self.error("is a pipe, not a file. Save its content to a file.")
            return storage.open_file(self.uri)
        filesystem, path = storage.filesystem(self.uri)

        def fetch(start: int, end: int) -> bytes:
            content: bytes = storage.attempt(
                self.uri, lambda: filesystem.cat_file(path, start=start, end=end)
            )
            if len(content) > end - start:
                raise self.error(
                    "its server ignores requests for part of a file, so it cannot be read by "
                    "window. Download it, or serve it with support for HTTP ranges."
                )
            return content

        return ranged_file(fetch, self.size)

    @property
    def local_path(self) -> str | None:
        """For libraries that are faster when they open the file themselves."""
        return None if self.is_remote else storage.absolute(self.uri)

    def content(self, max_bytes: int) -> bytes:
        """The whole file, for formats that cannot be read by window."""
        if self.is_link and len(self.head) == HEAD_BYTES:
            content = storage.read_start(self.uri, max_bytes + 1)
            if len(content) > max_bytes:
                raise self.error(f"its size is over the limit of {max_bytes / 2**20:,g} MiB.")
            return content
        with self.open() as file:
            self.limit(self.size, max_bytes, "its size")
            self.verify()
            return file.read()

    def verify(self) -> None:
        """Check the file against the checksum that its container holds, if there is one."""

    def sibling(self, path: str) -> "Source":
        """The file at `path`, relative to this file's folder. It need not exist."""
        uri, _, query = self.uri.partition("?") if self.is_signed else (self.uri, "", "")
        folder = storage.absolute(uri).rpartition("/")[0]
        if not self.is_remote:
            return Source(f"{folder}/{path}")
        scheme, _, location = folder.partition("://")
        bucket, _, key = location.partition("/")
        # A token for a whole container, as Azure's are, opens its other files too.
        target = posixpath.normpath(f"/{key}/{path}".replace("//", "/"))
        return Source(f"{scheme}://{bucket}{target}{'?' * bool(query)}{query}")

    def neighbours(self, folder: str = ".") -> list[str]:
        """The names in a folder, which is given relative to this file's."""
        return storage.list_names(self.sibling(folder).uri)

    def exists(self) -> bool:
        return storage.exists(self.uri) and not storage.is_folder(self.uri)

    def sidecar(self, *suffixes: str, replacing: bool = False) -> "Source | None":
        """The file named as this one plus a suffix; if `replacing`, also in place of its own."""
        stems = [self.name, self.stem] if replacing else [self.name]
        namesakes = self._namesakes if self._has_sidecars else set()
        for stem in dict.fromkeys(stems):
            for suffix in (*suffixes, *map(str.upper, suffixes)):
                name = stem + suffix
                listed = namesakes is None or name in namesakes
                if listed and name != self.name and (file := self.sibling(name)).exists():
                    return file
        return None

    @cached_property
    def _namesakes(self) -> set[str] | None:
        """Names that could be sidecars, where one listing is cheaper than asking for each."""
        if not self.uri.startswith("s3://"):
            return None
        s3, path = storage.filesystem(self.uri)
        bucket, _, prefix = f"{posixpath.splitext(path)[0]}.".partition("/")
        answer = storage.attempt(
            self.uri, lambda: s3.call_s3("list_objects_v2", Bucket=bucket, Prefix=prefix)
        )
        names = {posixpath.basename(entry["Key"]) for entry in answer.get("Contents", ())}
        return None if answer.get("IsTruncated") else names

    def error(self, message: str) -> ReadError:
        return ReadError(f"{self}: {message}")

    def require_bytes(self, needed: int) -> None:
        if self.size < needed:
            raise self.error(
                f"truncated: it has {self.size:,} bytes and its header describes {needed:,}. "
                f"{RESTORE}"
            )

    def limit(self, size: int, max_bytes: int, what: str, fix: str = "") -> None:
        if size > max_bytes:
            raise self.error(
                f"{what} is {size / 2**20:,.0f} MiB, over the limit of {max_bytes / 2**20:,g} MiB. "
                f"{fix}".strip()
            )

    def require_exactly(self, needed: int, slack: int = 0) -> None:
        """For raw pixels, where a wrong size in the header would shear the image unnoticed."""
        self.require_bytes(needed)
        if self.size > needed + slack:
            raise self.error(
                f"has {self.size:,} bytes, but its header describes only {needed:,}. "
                "Correct the header's size or pixel type."
            )

    @contextmanager
    def parsing(self) -> Iterator[None]:
        """Name this file in whatever a library raises about its content."""
        try:
            with naming_missing_libraries(self):
                yield
        except (SarforgeError, ImportError):
            raise
        except RecursionError:
            raise self.error(TOO_DEEP) from None
        except Exception as error:
            # rasterio keeps GDAL's own words in the cause.
            cause = " ".join(str(error.__cause__ or error).split())[:200] or type(error).__name__
            raise self.error(f"damaged or truncated ({cause.rstrip('.')}). {RESTORE}") from error


class _Ranges(io.RawIOBase):
    def __init__(self, fetch: Callable[[int, int], bytes], size: int) -> None:
        self._fetch, self._size, self._position = fetch, size, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        position = offset + (0, self._position, self._size)[whence]
        if position < 0:
            raise OSError("seek before the start of the file")
        self._position = position
        return position

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        content = self._take(len(buffer))
        buffer[: len(content)] = content
        return len(content)

    def readall(self) -> bytes:
        return self._take(self._size)

    def _take(self, count: int) -> bytes:
        end = min(self._position + count, self._size)
        content = self._fetch(self._position, end) if end > self._position else b""
        self._position += len(content)
        return content


def ranged_file(fetch: Callable[[int, int], bytes], size: int) -> BinaryIO:
    """A buffered, seekable file over `fetch(start, end)`."""
    return io.BufferedReader(_Ranges(fetch, size), HEAD_BYTES)

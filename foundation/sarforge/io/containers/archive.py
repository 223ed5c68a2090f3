"""The files in a zip, a tar or a gzip, read by range without unpacking it."""

import posixpath
import struct
import tarfile
import zipfile
import zlib
from collections.abc import Iterable
from functools import cached_property
from typing import BinaryIO

from sarforge.errors import NotFoundError
from sarforge.io.containers.deflate import STEP_BYTES, Stream, stream_of
from sarforge.io.containers.source import RESTORE, Source, ranged_file

MAX_MEMBERS = 20_000
MAX_MEMBER_BYTES = 16 * 2**30
MAX_RATIO = 200
"""Speckle deflates by less than 5 to 1; a zip bomb, by about 1,000."""
_RATIO_EXEMPT_BYTES = 256 * 2**20
_MAX_DIRECTORY_BYTES = 8 * 2**20


def _check_count(source: Source, count: int) -> None:
    if count > MAX_MEMBERS:
        raise source.error(f"holds more than the limit of {MAX_MEMBERS:,} files. Unpack it.")


def _check_ratio(source: Source, unpacked: int) -> None:
    if unpacked > max(_RATIO_EXEMPT_BYTES, MAX_RATIO * source.size):
        raise source.error(
            f"would unpack to {unpacked / 2**20:,.0f} MiB or more, over the limit of {MAX_RATIO} "
            "times its size. Unpack it yourself if you trust it."
        )


def _normal(path: str) -> str:
    return posixpath.normpath(path.replace("\\", "/")).lstrip("/")


class Packed(Source):
    """A file whose bytes come out of another file."""

    def __init__(self, uri: str, container: Source) -> None:
        super().__init__(uri)
        self.container = container
        self.is_link, self._namesakes = False, None

    def _fetch(self, start: int, end: int) -> bytes:
        raise NotImplementedError

    def _stored(self, offset: int, count: int) -> bytes:
        with self.container.open() as file:
            file.seek(offset)
            return file.read(count)

    def _open(self) -> BinaryIO:
        return ranged_file(self._fetch, self.size)

    @property
    def local_path(self) -> None:
        return None

    @property
    def version(self) -> tuple[int, int]:
        return self.container.version


class Gunzipped(Packed):
    """Its size and checksum are known only at its end, so it is inflated once in each process."""

    def __init__(self, container: Source) -> None:
        super().__init__(container.uri, container)
        self.name, self.stem = container.stem, posixpath.splitext(container.stem)[0]
        self._stream = stream_of(container, 0, container.size, is_gzip=True)

    @property
    def size(self) -> int:
        reached = 0
        while self._stream.size is None:
            reached += STEP_BYTES
            _check_ratio(self.container, reached - STEP_BYTES)
            self.limit(reached, MAX_MEMBER_BYTES, "its unpacked size", "Unpack it.")
            self._fetch(reached - 1, reached)
        return self._stream.size

    def _fetch(self, start: int, end: int) -> bytes:
        with self.parsing():
            return self._stream.read(self.container, start, end)

    def sibling(self, path: str) -> Source:
        return self.container.sibling(path)


class Member(Packed):
    """One file of an archive, whose siblings are the archive's other files."""

    def __init__(self, archive: "Archive", path: str) -> None:
        super().__init__(f"{archive.source}/{path}", archive.source)
        self.archive, self.path = archive, path

    @property
    def size(self) -> int:
        if not self.exists():
            raise NotFoundError(f"{self}: no such file.")
        size = self.archive.sizes[self.path]
        self.limit(size, MAX_MEMBER_BYTES, "its size", "Unpack the archive.")
        return size

    def exists(self) -> bool:
        return self.path in self.archive.sizes

    def sibling(self, path: str) -> "Member":
        return self.archive.member(posixpath.normpath(posixpath.join(self.path, "..", path)))

    def neighbours(self, folder: str = ".") -> list[str]:
        prefix = f"{self.sibling(folder).path}/".removeprefix("./")
        below = (
            path.removeprefix(prefix) for path in self.archive.sizes if path.startswith(prefix)
        )
        return sorted({path.partition("/")[0] for path in below})


class Archive:
    """The list of the files in a zip or a tar."""

    def __init__(self, source: Source, sizes: Iterable[tuple[str, int]]) -> None:
        self.source = source
        self.sizes = dict(sizes)
        """Of each file, by its path."""

    def member(self, path: str) -> Member:
        raise NotImplementedError


class Tar(Archive):
    """Links, devices and sparse files are no members."""

    def __init__(self, source: Source) -> None:
        entries, end = {}, 0
        with source.parsing(), source.open() as file:
            with tarfile.open(fileobj=file, mode="r:", tarinfo=_BoundedHeader) as tar:
                for count, entry in enumerate(tar, 1):
                    _check_count(source, count)
                    source.require_bytes(end := entry.offset_data + entry.size)
                    if entry.isfile() and not entry.issparse():
                        entries[_normal(entry.name)] = entry
            # tarfile takes a damaged or missing header for the end of the archive.
            file.seek(end + -end % tarfile.BLOCKSIZE)
            if file.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
                raise source.error(f"damaged or truncated: the tar has no proper end. {RESTORE}")
        super().__init__(source, ((path, entry.size) for path, entry in entries.items()))
        self.offsets = {path: entry.offset_data for path, entry in entries.items()}

    def member(self, path: str) -> Member:
        return _TarMember(self, path)


class _BoundedHeader(tarfile.TarInfo):
    """tarfile would read a long name or an extended header of any size into memory."""

    def _proc_member(self, tar: tarfile.TarFile) -> tarfile.TarInfo:
        if not self.isfile() and self.size > _MAX_DIRECTORY_BYTES:
            raise tarfile.ReadError("a header of absurd size")
        return super()._proc_member(tar)  # type: ignore[misc]


class _TarMember(Member):
    archive: Tar

    def _fetch(self, start: int, end: int) -> bytes:
        return self._stored(self.archive.offsets[self.path] + start, end - start)


class Zip(Archive):
    """Only its directory is read when it is opened."""

    def __init__(self, source: Source) -> None:
        with source.parsing(), source.open() as file:
            # zipfile would build an object for each of millions of entries before we could count.
            end = zipfile._EndRecData(file)  # type: ignore[attr-defined]
            if not end:
                raise source.error(f"truncated: the zip has no directory at its end. {RESTORE}")
            source.limit(end[5], _MAX_DIRECTORY_BYTES, "the zip's directory", "Unpack it.")
            entries = zipfile.ZipFile(file).infolist()
        _check_count(source, len(entries))
        _check_ratio(source, sum(entry.file_size for entry in entries))
        self.entries = {_normal(entry.filename): entry for entry in entries if not entry.is_dir()}
        super().__init__(source, ((path, entry.file_size) for path, entry in self.entries.items()))

    def member(self, path: str) -> Member:
        return _ZipMember(self, path)


class _ZipMember(Member):
    archive: Zip

    @cached_property
    def _entry(self) -> zipfile.ZipInfo:
        entry = self.archive.entries[self.path]
        is_plain = entry.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
        if entry.flag_bits & 1 or not is_plain:
            raise self.error("is encrypted, or compressed other than by deflate. Unpack the zip.")
        return entry

    @cached_property
    def _start(self) -> int:
        header = self._stored(self._entry.header_offset, 30)
        if len(header) < 30 or not header.startswith(b"PK\x03\x04"):
            raise self.error(f"damaged: its header in the zip is missing. {RESTORE}")
        return int(self._entry.header_offset + 30 + sum(struct.unpack("<HH", header[26:])))

    @cached_property
    def _stream(self) -> Stream:
        end = self._start + self._entry.compress_size
        return stream_of(self.container, self._start, end, crc=self._entry.CRC)

    def verify(self) -> None:
        """One pass over the member, once in a process, before any of its pixels is trusted."""
        with self._stream.lock:
            if self._stream.is_verified:
                return
            crc = 0
            for start in range(0, self.size, STEP_BYTES):
                crc = zlib.crc32(self._fetch(start, min(start + STEP_BYTES, self.size)), crc)
            if crc != self._entry.CRC:
                raise self.error(f"fails the zip's CRC checksum. {RESTORE}")
            self._stream.is_verified = True

    def _fetch(self, start: int, end: int) -> bytes:
        if self._entry.compress_type == zipfile.ZIP_STORED:
            content = self._stored(self._start + start, end - start)
        else:
            with self.parsing():
                content = self._stream.read(self.container, start, end)
        if len(content) != end - start:
            raise self.error(f"truncated: it is shorter than the zip says. {RESTORE}")
        return content

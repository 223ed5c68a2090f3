"""The files in a zip, read by range without unpacking it."""

import posixpath
import struct
import threading
import zipfile
import zlib
from collections import OrderedDict
from collections.abc import Iterator
from functools import cached_property
from typing import Any, BinaryIO

from sarforge.errors import NotFoundError
from sarforge.io.containers.source import RESTORE, Source, ranged_file

MAX_MEMBERS = 20_000
MAX_MEMBER_BYTES = 16 * 2**30
MAX_RATIO = 200
"""Speckle deflates by less than 5 to 1; a zip bomb, by about 1,000."""
_RATIO_EXEMPT_BYTES = 256 * 2**20
_MAX_DIRECTORY_BYTES = 8 * 2**20
_STEP_BYTES = 4 * 2**20
_INPUT_BYTES = 2**18
_REMEMBERED_MEMBERS = 16


class _Progress:
    """What this process knows of one member, so that no part of it is inflated twice to seek."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.marks: list[tuple[int, Any]] = [(0, zlib.decompressobj(-zlib.MAX_WBITS))]
        """For each step of output: where its input starts, and the inflater's state there."""
        self.latest: tuple[int, bytes] = (-1, b"")
        self.is_verified = False


_progress: OrderedDict[tuple[object, ...], _Progress] = OrderedDict()


class Archive:
    def __init__(self, source: Source) -> None:
        self.source = source
        with source.parsing(), source.open() as file:
            # zipfile would build an object for each of millions of entries before we could count.
            end = zipfile._EndRecData(file)  # type: ignore[attr-defined]
            if not end:
                raise source.error(f"truncated: the zip has no directory at its end. {RESTORE}")
            source.limit(end[5], _MAX_DIRECTORY_BYTES, "the zip's directory", "Unpack it.")
            entries = zipfile.ZipFile(file).infolist()
        if len(entries) > MAX_MEMBERS:
            raise source.error(f"holds more than the limit of {MAX_MEMBERS:,} files. Unpack it.")
        unpacked = sum(entry.file_size for entry in entries)
        if unpacked > max(_RATIO_EXEMPT_BYTES, MAX_RATIO * source.size):
            raise source.error(
                f"would unpack to {unpacked / 2**20:,.0f} MiB, over the limit of {MAX_RATIO} "
                "times its size. Unpack it yourself if you trust it."
            )
        self.entries = {
            posixpath.normpath(entry.filename.replace("\\", "/")): entry
            for entry in entries
            if not entry.is_dir()
        }


class Member(Source):
    def __init__(self, archive: Archive, path: str) -> None:
        super().__init__(f"{archive.source.uri}/{path}")
        self._archive, self._path = archive, path
        self._namesakes = None

    @cached_property
    def _entry(self) -> zipfile.ZipInfo:
        if (entry := self._archive.entries.get(self._path)) is None:
            raise NotFoundError(f"{self}: no such file.")
        if entry.flag_bits & 1 or entry.compress_type not in (
            zipfile.ZIP_STORED,
            zipfile.ZIP_DEFLATED,
        ):
            raise self.error("is encrypted, or compressed other than by deflate. Unpack the zip.")
        self.limit(entry.file_size, MAX_MEMBER_BYTES, "its size", "Unpack the zip.")
        return entry

    @cached_property
    def _start(self) -> int:
        header = self._stored(self._entry.header_offset, 30)
        if len(header) < 30 or not header.startswith(b"PK\x03\x04"):
            raise self.error(f"damaged: its header in the zip is missing. {RESTORE}")
        return int(self._entry.header_offset + 30 + sum(struct.unpack("<HH", header[26:])))

    @cached_property
    def _state(self) -> _Progress:
        entry, zip_file = self._entry, self._archive.source
        key = (self.uri, zip_file.version, self._start, entry.CRC, entry.compress_size)
        state = _progress[key] = _progress.pop(key, _Progress())
        while len(_progress) > _REMEMBERED_MEMBERS:
            _progress.popitem(last=False)
        return state

    @property
    def size(self) -> int:
        return self._entry.file_size

    @property
    def local_path(self) -> None:
        return None

    def exists(self) -> bool:
        return self._path in self._archive.entries

    def sibling(self, path: str) -> "Member":
        return Member(self._archive, posixpath.normpath(posixpath.join(self._path, "..", path)))

    def _open(self) -> BinaryIO:
        return ranged_file(self._fetch, self.size)

    def verify(self) -> None:
        """One pass over the member, once in a process, before any of its pixels is trusted."""
        with self._state.lock:
            if self._state.is_verified:
                return
            crc = 0
            for start in range(0, self.size, _STEP_BYTES):
                crc = zlib.crc32(self._fetch(start, min(start + _STEP_BYTES, self.size)), crc)
            if crc != self._entry.CRC:
                raise self.error(f"fails the zip's CRC checksum. {RESTORE}")
            self._state.is_verified = True

    def _stored(self, offset: int, count: int) -> bytes:
        with self._archive.source.open() as file:
            file.seek(offset)
            return file.read(count)

    def _fetch(self, start: int, end: int) -> bytes:
        if self._entry.compress_type == zipfile.ZIP_STORED:
            content = self._stored(self._start + start, end - start)
        else:
            content = b"".join(self._inflated(start, end))
        if len(content) != end - start:
            raise self.error(f"truncated: it is shorter than the zip says. {RESTORE}")
        return content

    def _inflated(self, start: int, end: int) -> Iterator[bytes]:
        state, first = self._state, start // _STEP_BYTES
        with state.lock, self.parsing():
            for step in range(min(first, len(state.marks) - 1), (end - 1) // _STEP_BYTES + 1):
                if state.latest[0] != step:
                    state.latest = (step, self._inflate_step(step))
                if step >= first:
                    origin = step * _STEP_BYTES
                    yield state.latest[1][max(start - origin, 0) : end - origin]

    def _inflate_step(self, step: int) -> bytes:
        marks = self._state.marks
        position, inflater = marks[step][0], marks[step][1].copy()
        pieces, wanted = [], min(_STEP_BYTES, self.size - step * _STEP_BYTES)
        with self._archive.source.open() as file:
            file.seek(self._start + position)
            while wanted:
                packed = inflater.unconsumed_tail
                if not packed:
                    packed = file.read(min(_INPUT_BYTES, self._entry.compress_size - position))
                    position += len(packed)
                pieces.append(inflater.decompress(packed, wanted))
                wanted -= len(pieces[-1])
                if wanted and (inflater.eof or not (packed or pieces[-1])):
                    raise self.error(f"truncated: it is shorter than the zip says. {RESTORE}")
        if step + 1 == len(marks):
            marks.append((position, inflater))
        return b"".join(pieces)

"""Reading any range of a deflated stream, by keeping the inflater's state every few megabytes."""

import threading
import zlib
from collections import OrderedDict
from collections.abc import Hashable
from typing import Any

from sarforge.io.containers.source import RESTORE, Source

STEP_BYTES = 4 * 2**20
_INPUT_BYTES = 2**18
_REMEMBERED_STREAMS = 16
_GZIP = zlib.MAX_WBITS | 16


class Stream:
    """What this process knows of one stream, so that no part of it is inflated twice to seek."""

    def __init__(self, start: int, end: int, is_gzip: bool) -> None:
        self.lock = threading.RLock()
        self.is_verified = False
        self._end, self._is_gzip = end, is_gzip
        inflater = zlib.decompressobj(_GZIP if is_gzip else -zlib.MAX_WBITS)
        self._marks: list[tuple[int, Any]] = [(start, inflater)]
        """For each step of output: where its input goes on, and the inflater's state there."""
        self._latest: tuple[int, bytes] = (-1, b"")
        self.size: int | None = None
        """Of the output, once its end has been met."""

    def read(self, file: Source, start: int, end: int) -> bytes:
        """Bytes `start` to `end` of the output, or fewer if it ends first."""
        pieces: list[bytes] = []
        first = start // STEP_BYTES
        with self.lock:
            step = min(first, len(self._marks) - 1)
            while step < len(self._marks) and step * STEP_BYTES < end:
                if self._latest[0] != step:
                    self._latest = (step, self._inflate(file, step))
                if step >= first:
                    origin = step * STEP_BYTES
                    pieces.append(self._latest[1][max(start - origin, 0) : end - origin])
                step += 1
        return b"".join(pieces)

    def _inflate(self, source: Source, step: int) -> bytes:
        position, inflater = self._marks[step][0], self._marks[step][1].copy()
        pieces: list[bytes] = []
        wanted = STEP_BYTES
        with source.open() as file:
            while wanted:
                if inflater.eof:
                    # gzip may go on with another member, as bgzip's output does.
                    position -= len(inflater.unused_data)
                    file.seek(position)
                    if not self._is_gzip or file.read(2) != b"\x1f\x8b":
                        self.size = (step + 1) * STEP_BYTES - wanted
                        return b"".join(pieces)
                    inflater = zlib.decompressobj(_GZIP)
                if not (packed := inflater.unconsumed_tail):
                    file.seek(position)
                    packed = file.read(min(_INPUT_BYTES, self._end - position))
                    position += len(packed)
                pieces.append(inflater.decompress(packed, wanted))
                wanted -= len(pieces[-1])
                if not (packed or pieces[-1] or inflater.eof):
                    raise source.error(f"truncated: its compressed data ends early. {RESTORE}")
        if step + 1 == len(self._marks):
            self._marks.append((position, inflater))
        return b"".join(pieces)


_streams: OrderedDict[Hashable, Stream] = OrderedDict()


def stream_of(file: Source, start: int, end: int, is_gzip: bool = False, crc: int = 0) -> Stream:
    """The stream that lies between these bytes of `file`."""
    key = (file.uri, file.version, start, end, crc)
    known = _streams.pop(key, None)
    stream = _streams[key] = known or Stream(start, end, is_gzip)
    while len(_streams) > _REMEMBERED_STREAMS:
        _streams.popitem(last=False)
    return stream

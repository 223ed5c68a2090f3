"""Writing a run's metrics, as JSON lines and as TensorBoard events."""

import io
import json
import time
from collections.abc import Iterable, Mapping
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter

from sarforge import storage
from sarforge.core.metrics_log import METRICS, SEGMENTS, read_lines, segment_steps, segment_uri
from sarforge.core.metrics_log import read_metrics as read_metrics

TENSORBOARD = "tensorboard"
SEGMENT_BYTES = 2**20


def _line(record: Mapping[str, Any]) -> bytes:
    return json.dumps(record).encode() + b"\n"


def _records_until(out: str, step: int) -> Iterable[dict[str, Any]]:
    """The records up to `step` of the last file that has any."""
    segments = (segment_uri(out, first) for first in reversed(segment_steps(out)) if first <= step)
    for uri in (storage.join(out, METRICS), *segments):
        if records := [record for record in read_lines(uri) if record["step"] <= step]:
            return records
    return []


class RunLog:
    """Objects cannot be appended to, so a log is kept in segments and only the last is rewritten.

    Records after step `start` are dropped: a resumed run is about to write them again.
    """

    def __init__(self, out: str, start: int) -> None:
        self._out, self._last_step = out, start
        self._full: dict[str, bytes] = {}
        records = list(_records_until(out, start))
        self._first_step = records[0]["step"] if records else None
        self._lines = bytearray(b"".join(map(_line, records)))
        if stale := [step for step in segment_steps(out) if step >= (self._first_step or 0)]:
            storage.write_bytes(storage.join(out, METRICS), bytes(self._lines))
            for step in stale:
                storage.remove(segment_uri(out, step))
        self._begin_events()
        self._write_event(step=start + 1, session_log=SessionLog(status=SessionLog.START))

    def _begin_events(self) -> None:
        name = f"events.out.tfevents.{time.time_ns()}"
        self._events_uri = storage.join(self._out, TENSORBOARD, name)
        self._events = io.BytesIO()
        self._write_event(file_version="brain.Event:2")

    def _write_event(self, **fields: Any) -> None:
        RecordWriter(self._events).write(Event(wall_time=time.time(), **fields).SerializeToString())

    def write(self, record: Mapping[str, Any]) -> None:
        step = record["step"]
        if self._first_step and len(self._lines) > SEGMENT_BYTES and step > self._last_step:
            self._full[segment_uri(self._out, self._first_step)] = bytes(self._lines)
            self._full[self._events_uri] = self._events.getvalue()
            self._lines, self._first_step = bytearray(), None
            self._begin_events()
        self._first_step, self._last_step = self._first_step or step, step
        self._lines += _line(record)
        values = [
            Summary.Value(tag=k, simple_value=v) for k, v in record.items() if isinstance(v, float)
        ]
        self._write_event(step=step, summary=Summary(value=values))

    def take_changes(self) -> dict[str, bytes]:
        """The files to write, in order, for the stored logs to be up to date."""
        changes, self._full = self._full, {}
        changes[self._events_uri] = self._events.getvalue()
        return changes | {storage.join(self._out, METRICS): bytes(self._lines)}


def join_segments(out: str) -> None:
    """Leave all of a finished run's records in metrics.jsonl."""
    if steps := segment_steps(out):
        latest = storage.read_bytes(uri := storage.join(out, METRICS))
        first = json.loads(latest.partition(b"\n")[0])["step"]
        earlier = [storage.read_bytes(segment_uri(out, step)) for step in steps if step < first]
        storage.write_bytes(uri, b"".join([*earlier, latest]))
        storage.remove(storage.join(out, SEGMENTS))

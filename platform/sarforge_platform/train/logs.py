"""A run's metrics, as JSON lines and as TensorBoard events."""

import json
import shutil
import tempfile
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter

from sarforge import storage
from sarforge.errors import NotFoundError

METRICS, TENSORBOARD = "metrics.jsonl", "tensorboard"
_SECONDS_BETWEEN_UPLOADS = {False: 5.0, True: 60.0}  # by whether the run is remote


def read_metrics(out: storage.Uri) -> list[dict[str, Any]]:
    try:
        lines = storage.read_bytes(storage.join(out, METRICS)).splitlines()
    except NotFoundError:
        return []
    return [json.loads(line) for line in lines if line.strip()]


class RunLog:
    """Objects cannot be appended to, so both logs grow in scratch files that are copied whole.

    Records after step `start` are dropped: a resumed run is about to write them again.
    """

    def __init__(self, out: str, start: int) -> None:
        self._out, self._scratch = out, Path(tempfile.mkdtemp(prefix="sarforge-log-"))
        self._files = {
            METRICS: (self._scratch / "metrics").open("wb"),
            f"{TENSORBOARD}/events.out.tfevents.{time.time_ns()}": (self._scratch / "events").open(
                "wb"
            ),
        }
        self._lines, events = self._files.values()
        self._events = RecordWriter(events)
        self._uploaded_at = time.monotonic()
        for record in read_metrics(out):
            if record["step"] <= start:
                self._write_line(record)
        self._write_event(file_version="brain.Event:2")
        self._write_event(step=start + 1, session_log=SessionLog(status=SessionLog.START))

    def _write_line(self, record: Mapping[str, Any]) -> None:
        self._lines.write(json.dumps(record).encode() + b"\n")

    def _write_event(self, **fields: Any) -> None:
        self._events.write(Event(wall_time=time.time(), **fields).SerializeToString())

    def write(self, record: Mapping[str, Any]) -> None:
        self._write_line(record)
        values = [
            Summary.Value(tag=k, simple_value=v) for k, v in record.items() if isinstance(v, float)
        ]
        self._write_event(step=record["step"], summary=Summary(value=values))
        if (
            time.monotonic() - self._uploaded_at
            > _SECONDS_BETWEEN_UPLOADS[storage.is_remote(self._out)]
        ):
            self.upload()

    def upload(self) -> None:
        for name, file in self._files.items():
            file.flush()
            storage.write_bytes(storage.join(self._out, name), Path(file.name).read_bytes())
        self._uploaded_at = time.monotonic()

    def close(self) -> None:
        for file in self._files.values():
            file.close()
        shutil.rmtree(self._scratch)

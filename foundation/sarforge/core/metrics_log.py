"""Reading a run's metrics, which are JSON lines.

metrics.jsonl holds the latest records, and all of them once the run is finished. Until then, a long
run keeps its earlier ones in metrics/, in segments that are named after their first step.
"""

import json
import re
from typing import Any

from sarforge import storage
from sarforge.errors import DataError, NotFoundError

METRICS, SEGMENTS = "metrics.jsonl", "metrics"


def read_lines(uri: storage.Uri) -> list[dict[str, Any]]:
    """The records of one file; none if it does not exist."""
    try:
        lines = storage.read_bytes(uri).splitlines()
    except NotFoundError:
        return []
    records = []
    for number, line in enumerate(lines, 1):
        try:
            records += [json.loads(line)] if line.strip() else []
        except ValueError:
            raise DataError(
                f"{storage.redact(uri)}: line {number} is damaged. Delete it."
            ) from None
    return records


def segment_uri(out: storage.Uri, first_step: int) -> str:
    """The file for the records from `first_step` on. Its name sorts by step."""
    return storage.join(out, SEGMENTS, f"{first_step:012}.jsonl")


def segment_steps(out: storage.Uri) -> list[int]:
    """The first step of each segment, rising."""
    names = storage.list_names(storage.join(out, SEGMENTS))
    return [int(name[:12]) for name in names if re.fullmatch(r"\d{12}\.jsonl", name)]


def read_metrics(out: storage.Uri) -> list[dict[str, Any]]:
    """All of a run's records. Where a segment and metrics.jsonl overlap, the latter counts."""
    latest = read_lines(storage.join(out, METRICS))
    earlier = [step for step in segment_steps(out) if latest and step < latest[0]["step"]]
    return [record for step in earlier for record in read_lines(segment_uri(out, step))] + latest

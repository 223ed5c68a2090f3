"""Progress of long work on stderr: a bar on a terminal, plain lines in a log."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Protocol

_SECONDS_BETWEEN_LINES = 10.0


class Update(Protocol):
    """Reports how many items are done in all."""

    def __call__(self, done: int, note: str = "") -> None: ...


@contextmanager
def progress(title: str, total: int) -> Iterator[Update]:
    """Yields a function to call with the count done so far, and a note such as the throughput."""
    if not sys.stderr.isatty():
        yield _lines(title, total)
        return
    from rich import progress as bars
    from rich.console import Console

    with bars.Progress(
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeRemainingColumn(),
        bars.TextColumn("{task.fields[note]}", markup=False),
        console=Console(stderr=True),
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task(title, total=total, note="")
        yield lambda done, note="": bar.update(task, completed=done, note=note)


def _lines(title: str, total: int) -> Update:
    first: tuple[float, int] | None = None
    printed_at = time.monotonic()

    def update(done: int, note: str = "") -> None:
        nonlocal first, printed_at
        now = time.monotonic()
        first = first or (now, done)
        if done < total and now - printed_at < _SECONDS_BETWEEN_LINES:
            return
        printed_at, parts = now, [f"{title} {done}/{total}", note]
        if first[1] < done < total:
            left_s = (now - first[0]) * (total - done) / (done - first[1])
            parts.append(f"{timedelta(seconds=round(left_s))} left")
        print("  ".join(filter(None, parts)), file=sys.stderr, flush=True)

    return update

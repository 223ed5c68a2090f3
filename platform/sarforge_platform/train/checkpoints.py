"""Training checkpoints: the state that a run resumes from, and the thread that writes it."""

import hashlib
import logging
import re
from collections.abc import Callable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

import safetensors.torch
from pydantic import BaseModel, ValidationError
from torch import Tensor

from sarforge import storage
from sarforge.errors import NotFoundError, TrainingError

FOLDER, STATE, RECORD = "checkpoints", "state.safetensors", "state.json"
logger = logging.getLogger(__name__)


class _Record(BaseModel):
    """Written after the state, which it makes complete. run.json holds the format version."""

    step: int
    sha256: str
    bad_shards: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The state of training after a step."""

    step: int
    """Steps done, which is also the place in the data."""
    state: Mapping[str, Tensor]
    bad_shards: frozenset[str] = frozenset()


def _folder(out: str, step: int) -> str:
    return storage.join(out, FOLDER, f"step-{step:09}")


def _steps(out: str) -> list[int]:
    """Of all checkpoint folders, complete or not, newest first."""
    names = storage.list_names(storage.join(out, FOLDER))
    return sorted((int(n[5:]) for n in names if re.fullmatch(r"step-\d{9}", n)), reverse=True)


def complete_steps(out: str) -> list[int]:
    """The steps whose checkpoints are whole, the newest first."""
    return [
        step for step in _steps(out) if storage.exists(storage.join(_folder(out, step), RECORD))
    ]


def save_snapshot(out: str, snapshot: Snapshot, keep: int) -> None:
    """Write one, and only then delete all but the `keep` newest complete ones up to it."""
    content, folder = safetensors.torch.save(dict(snapshot.state)), _folder(out, snapshot.step)
    record = _Record(
        step=snapshot.step,
        sha256=hashlib.sha256(content).hexdigest(),
        bad_shards=tuple(sorted(snapshot.bad_shards)),
    )
    storage.write_bytes(storage.join(folder, STATE), content)
    storage.write_bytes(storage.join(folder, RECORD), record.model_dump_json().encode())
    kept = [step for step in complete_steps(out) if step <= snapshot.step][:keep]
    for step in _steps(out):
        if step < snapshot.step and step not in kept:
            storage.remove(storage.join(_folder(out, step), RECORD))
            storage.remove(_folder(out, step))


def load_snapshot(out: str) -> Snapshot | None:
    """The newest one that verifies; None if the run has not made any."""
    steps = complete_steps(out)
    for step in steps:
        folder = _folder(out, step)
        try:
            record = _Record.model_validate_json(storage.read_bytes(storage.join(folder, RECORD)))
            content = storage.read_bytes(storage.join(folder, STATE))
            if hashlib.sha256(content).hexdigest() == record.sha256:
                return Snapshot(step, safetensors.torch.load(content), frozenset(record.bad_shards))
        except (ValidationError, NotFoundError):
            pass
        logger.warning(
            "%s: this checkpoint is damaged, so it is passed over.", storage.redact(folder)
        )
    if steps:
        raise TrainingError(
            f"{storage.redact(storage.join(out, FOLDER))}: every checkpoint is damaged. "
            "Restore one, or delete the folder to train from the start."
        )
    return None


class BackgroundWriter:
    """Does one write at a time while training goes on. The next call raises a write's error."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "writer")
        self._pending: Future[None] | None = None

    def is_idle(self) -> bool:
        if self._pending is not None and self._pending.done():
            self.wait()
        return self._pending is None

    def wait(self) -> None:
        pending, self._pending = self._pending, None
        if pending is not None:
            pending.result()

    def submit(self, write: Callable[[], None]) -> None:
        """Waits for the last write first, so that at most two copies of the state exist."""
        self.wait()
        self._pending = self._thread.submit(write)

    def close(self) -> None:
        """A checkpoint that was under way when training failed is still good, so it is finished."""
        self._thread.shutdown()

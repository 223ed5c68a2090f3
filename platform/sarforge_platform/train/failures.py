"""What ended a run's workers, kept in its folder. A worker's own log may be gone with its node."""

import re
import time
import traceback
import uuid
from contextlib import suppress
from dataclasses import dataclass

from sarforge import storage
from sarforge.errors import StorageError

FOLDER = "failures"
OUT_OF_MEMORY = (
    "The GPU is out of memory. Set cluster.activation_checkpointing=true or raise cluster.workers, "
    "which change no result. A run with no checkpoint yet may also raise train.accumulate."
)
_LONGEST_CAUSE = 500
# CUDA's words for a fault of the device, as against one of the program.
_BROKEN_GPU = re.compile(r"uncorrectable (ECC|NVLink)|busy or unavailable|no CUDA-capable device")


@dataclass(frozen=True)
class Failure:
    """One end of a group of workers."""

    cause: str
    """In one line."""
    details: str = ""
    """The traceback, or all that Ray said."""
    step: int | None = None
    """The steps that were done when an error was raised. None for a death or a hang."""
    worker: str = ""
    node_id: str = ""

    @classmethod
    def of(cls, error: BaseException, step: int, worker: str, node_id: str = "") -> "Failure":
        """CUDA's errors give their cause first, and those of NCCL and Ray give it last."""
        lines = [line.strip() for line in str(error).splitlines() if line.strip()] or [""]
        ends = lines[:1] if lines[0].startswith("CUDA") else dict.fromkeys([lines[0], lines[-1]])
        message = " … ".join(line[: _LONGEST_CAUSE // len(ends)] for line in ends)
        details = "".join(traceback.format_exception(error))
        return cls(f"raised {type(error).__name__}: {message}", details, step, worker, node_id)

    @property
    def signature(self) -> tuple[str, int | None]:
        """Equal for the same error at the same step, whatever ranks and addresses it names."""
        return re.sub(r"0x[0-9a-f]+|\d+", "#", self.cause), self.step

    @property
    def is_of_the_gpu(self) -> bool:
        """Whether the device is to blame, so that another node may do better."""
        return self.step is not None and bool(_BROKEN_GPU.search(self.details))

    def __str__(self) -> str:
        return _redacted(f"{self.worker} {self.cause}".strip().rstrip("."))

    def record(self, out: str) -> None:
        """Write it to the run's folder, unless the store is itself failing."""
        name = f"{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}-{uuid.uuid4().hex[:4]}.txt"
        when = "" if self.step is None else f"Steps done: {self.step}\n"
        text = f"{self}\n{when}\n{_redacted(self.details)}"
        with suppress(StorageError), storage.one_try():
            storage.write_bytes(storage.join(out, FOLDER, name), text.encode(errors="replace"))


def _redacted(text: str) -> str:
    return re.sub(r"\w+://\S+", lambda uri: storage.redact(uri[0]), text)

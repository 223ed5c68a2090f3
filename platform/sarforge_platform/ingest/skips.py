"""What ingest leaves out, and why."""

from typing import Literal

from pydantic import BaseModel

from sarforge import storage
from sarforge.errors import SarforgeError, StorageError

SkipKind = Literal["failed", "unsuitable", "duplicate", "ignored"]


class Skip(BaseModel, frozen=True):
    source: str
    kind: SkipKind
    """failed: unreadable. unsuitable: too small, or empty. ignored: not a scene."""
    reason: str


def failure(uri: str, source: str, error: Exception) -> Skip:
    """Blame the product at `uri` for `error`, unless its whole store is at fault."""
    if isinstance(error, StorageError):
        storage.check_reachable(uri)
    reason = str(error).removeprefix(f"{storage.redact(uri)}: ")
    if not isinstance(error, SarforgeError):
        reason = f"could not be read ({type(error).__name__}: {reason})."
    return Skip(source=source, kind="failed", reason=reason.replace(uri, storage.redact(uri)))

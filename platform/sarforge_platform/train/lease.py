"""A lease on a run's or a sweep's folder, which keeps a second driver off it.

The holder rewrites its file every few seconds. A newcomer watches that file, so no two clocks need
agree. It takes over a lease that nobody renews by creating the file with the next number, which
only one newcomer can do.
"""

import json
import logging
import os
import re
import socket
import threading
import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Self

from sarforge import storage
from sarforge.errors import ClusterError, NotFoundError, StorageError

RENEW_S, EXPIRY_S = 5.0, 60.0
logger = logging.getLogger(__name__)


def _process_table() -> str | None:
    """A name that two processes share only if each can look the other up by its id."""
    with suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {Path('/proc/self/ns/pid').readlink()}"
    return None


def _holder(content: bytes) -> dict:
    with suppress(ValueError):
        if isinstance(holder := json.loads(content), dict):
            return holder
    return {}


def _has_ended(holder: dict) -> bool:
    """True only if it is certain."""
    table = _process_table()
    if table is None or holder.get("process_table") != table:
        return False
    try:
        return Path(f"/proc/{holder['pid']}/stat").read_text().rpartition(") ")[2][0] == "Z"
    except OSError:
        return not Path(f"/proc/{holder['pid']}").exists()


class Lease:
    """A context manager. Entering it raises `ClusterError` if another driver is at work."""

    def __init__(self, folder: str) -> None:
        self._folder, self._id, self._number = folder, uuid.uuid4().hex, 0
        self._released, self._lost = threading.Event(), threading.Event()
        self._renewer = threading.Thread(target=self._keep_renewing, daemon=True, name="lease")

    def _uri(self, number: int) -> str:
        return storage.join(self._folder, f"lease-{number}.json")

    def _numbers(self) -> list[int]:
        names = (re.fullmatch(r"lease-(\d+)\.json", n) for n in storage.list_names(self._folder))
        return [int(name[1]) for name in names if name]

    def _read(self, number: int) -> bytes | None:
        with suppress(NotFoundError):
            return storage.read_bytes(self._uri(number))
        return None

    def _content(self) -> bytes:
        about = {
            "host": socket.gethostname(),
            "pid": os.getpid(),
            "process_table": _process_table(),
        }
        return json.dumps({"id": self._id, **about, "renewed": time.time()}).encode()

    def _outlast(self, number: int) -> None:
        """Return once this lease has been released or has expired."""
        first, deadline = self._read(number), time.monotonic() + EXPIRY_S
        if first is None or _has_ended(holder := _holder(first)):
            return
        name, who = (
            storage.redact(self._folder),
            f"process {holder.get('pid')} on {holder.get('host')}",
        )
        logger.warning(
            "%s: leased to %s. Waiting up to %g s for a sign of it.", name, who, EXPIRY_S
        )
        while time.monotonic() < deadline:
            time.sleep(RENEW_S / 5)
            if (now := self._read(number)) is None:
                return
            if now != first:
                raise ClusterError(
                    f"{name}: another driver is at work on it ({who}). "
                    "Stop that job, or choose another --out."
                )

    def __enter__(self) -> Self:
        while True:
            if earlier := self._numbers():
                self._outlast(max(earlier))
            self._number = max(earlier, default=0) + 1
            if self._numbers() == earlier and storage.create(
                self._uri(self._number), self._content()
            ):
                break
        for number in earlier:
            storage.remove(self._uri(number))
        self._renewer.start()
        return self

    def _is_held(self) -> bool:
        if max(self._numbers(), default=0) != self._number:
            return False
        return _holder(self._read(self._number) or b"").get("id") == self._id

    def _keep_renewing(self) -> None:
        while not self._released.wait(RENEW_S):
            with suppress(StorageError), storage.one_try():  # an outage hides it from newcomers too
                if not self._is_held():
                    self._lost.set()
                    return
                storage.write_bytes(self._uri(self._number), self._content())

    def check(self) -> None:
        """Raise if the lease has passed to another driver, as it may if this one is suspended."""
        if self._lost.is_set():
            raise ClusterError(
                f"{storage.redact(self._folder)}: this driver's lease was taken over or deleted, "
                "so it stops. If no other job uses the folder, run the same command again."
            )

    def __exit__(self, *_: object) -> None:
        self._released.set()
        self._renewer.join()
        for _attempt in range(3):  # a lease that is left behind expires
            with suppress(StorageError), storage.one_try():
                if self._is_held():
                    storage.remove(self._uri(self._number))
                return

"""What passes between a run's workers and its driver, and the actor that carries it.

The actor's process imports little but this module, which spares it torch.
"""

from dataclasses import dataclass
from typing import Any

import ray

from sarforge.errors import SarforgeError
from sarforge_platform.train.failures import Failure


@dataclass(frozen=True)
class Heartbeat:
    """A worker's sign of life, with its progress."""

    rank: int
    node: str
    step: int
    saved_step: int
    """Of the last complete checkpoint. Only rank 0 keeps this up."""
    is_stepping: bool
    """False while the worker starts, probes or ends, all of which may be slow."""


@dataclass(frozen=True)
class PreemptionNotice:
    """The workers are saving and will stop, since a node is about to be taken away."""


Message = list[dict[str, Any]] | str | SarforgeError | Failure | Heartbeat | PreemptionNotice
"""A list holds records, and a string is a warning."""


class Mailbox:
    """Holds the workers' messages until the driver asks, and the driver's orders for them."""

    def __init__(self) -> None:
        self._messages: list[Message] = []
        self._workers: list[Any] = []
        self._pause = self._is_aborted = False

    def register(self, worker: Any) -> bool:
        """Returns whether the worker is still wanted."""
        self._workers.append(worker)
        return not self._is_aborted

    def abort(self) -> None:
        """Kill the workers, upon which Ray Train frees their resources and ends."""
        self._is_aborted = True
        for worker in self._workers:
            ray.kill(worker)

    def post(self, message: Message) -> bool:
        """Returns whether the driver has asked for a pause."""
        self._messages.append(message)
        return self._pause

    def collect(self, pause: bool) -> list[Message]:
        messages, self._messages, self._pause = self._messages, [], pause
        return messages

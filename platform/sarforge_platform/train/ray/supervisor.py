"""The actor that owns a Ray Train run and carries messages between its workers and the driver.

It and Ray Train's controller pass the job on unopened, which spares them seconds of imports.
"""

from dataclasses import dataclass
from typing import Any

import ray

from sarforge.errors import SarforgeError

Message = list[dict[str, Any]] | str | SarforgeError
"""Records, a warning, or the error that ends the run."""


@dataclass(frozen=True)
class Launch:
    job: "ray.ObjectRef[Any]"
    out: str
    workers: range
    resources: dict[str, float]
    labels: dict[str, str] | None
    max_failures: int
    timeout_s: float


class Supervisor:
    """The driver owns this actor, so when the driver dies or kills it, no worker outlives it."""

    def __init__(self) -> None:
        self._messages: list[Message] = []
        self._pause = False
        self._controller: Any = None

    def meet(self, controller: Any) -> None:
        self._controller = controller

    def abort(self) -> None:
        """A controller that is simply killed frees its workers' resources only on a cluster that
        has a dashboard, so it is asked to end first.
        """
        if self._controller is not None:
            ray.wait([self._controller.abort.remote()])

    def run(self, launch: Launch) -> None:
        from sarforge_platform.train.ray.trainer import fit  # which the driver is spared

        try:
            fit(launch, ray.get_runtime_context().current_actor)
        except SarforgeError as error:
            self.post(error)

    def post(self, message: Message) -> bool:
        """Returns whether the driver has asked for a pause."""
        self._messages.append(message)
        return self._pause

    def collect(self, pause: bool) -> list[Message]:
        self._pause = pause
        return [self._messages.pop(0) for _ in range(len(self._messages))]

"""One group of Ray Train workers, from its start to its first failure."""

import threading
from collections.abc import Callable
from typing import Any

import ray
from ray.exceptions import RayError
from ray.train import FailureConfig, RunConfig, ScalingConfig
from ray.train.backend import Backend
from ray.train.torch import TorchConfig, TorchTrainer

from sarforge_platform.ray import compat
from sarforge_platform.ray.cluster import is_embedded, on_this_node
from sarforge_platform.train.failures import Failure
from sarforge_platform.train.job import Job
from sarforge_platform.train.ray.mailbox import Mailbox, Message
from sarforge_platform.train.ray.placement import Placement
from sarforge_platform.train.ray.storage import ray_storage
from sarforge_platform.train.ray.worker import Prelude, work

_END_TIMEOUT_S = 60


class _NoProcessGroup(Backend):
    share_cuda_visible_devices = True


class _EmbeddedConfig(TorchConfig):
    """The workers meet through a file, since torch's TCP store listens on every interface."""

    @property
    def backend_cls(self) -> Any:
        return _NoProcessGroup


class WorkerGroup:
    """Runs `TorchTrainer.fit` in a thread. Ray Train retries nothing: the driver decides."""

    def __init__(
        self, job: Job, placement: Placement, workers: int, scratch: str, prelude: Prelude | None
    ) -> None:
        embedded, options = is_embedded(), {"num_cpus": 0, "label_selector": on_this_node()}
        self._mailbox: Any = ray.remote(Mailbox).options(**options).remote()
        self.error: Exception | None = None
        """What `fit` raised."""
        # Ray's annotations name the classes of Train V1.
        failures: Callable[..., Any] = FailureConfig
        scaling: Callable[..., Any] = ScalingConfig
        trainer = (compat.without_dashboard(TorchTrainer) if embedded else TorchTrainer)(
            work,
            train_loop_config={
                "job": ray.put(job),
                "mailbox": self._mailbox,
                "rendezvous": f"file://{scratch}/group" if embedded else None,
                "prelude": prelude,
            },
            # The driver finds a stall sooner, and can say whose it is.
            torch_config=(_EmbeddedConfig if embedded else TorchConfig)(
                timeout_s=job.recipe.cluster.collective_timeout_s
            ),
            scaling_config=scaling(
                num_workers=workers,
                use_gpu="GPU" in placement.resources,
                resources_per_worker=placement.resources,
                label_selector=placement.labels,
            ),
            run_config=RunConfig(
                name="ray",
                failure_config=failures(
                    max_failures=0, controller_failure_limit=0, max_preemption_failures=0
                ),
                **ray_storage(job.out),
            ),
        )
        self._thread = threading.Thread(target=self._fit, args=(trainer,), daemon=True)
        self._thread.start()

    def _fit(self, trainer: Any) -> None:
        try:
            trainer.fit()
        except Exception as error:
            self.error = error

    def has_ended(self, within_s: float) -> bool:
        self._thread.join(within_s)
        return not self._thread.is_alive()

    def collect(self, pause: bool) -> list[Message]:
        """The workers' messages. With `pause`, they save and stop at their next log step."""
        return ray.get(self._mailbox.collect.remote(pause))

    def close(self) -> None:
        """End the workers if they have not ended, and wait until their resources are free."""
        try:
            if not self.has_ended(0):
                self._mailbox.abort.remote()
                self.has_ended(_END_TIMEOUT_S)
        finally:
            ray.kill(self._mailbox)


def describe_failure(error: Exception, nodes: dict[int, str], raised: list[Failure]) -> Failure:
    """The cause of what `fit` raised. `nodes` names each rank's node, and `raised` is in order.

    When one worker fails its peers fail too, later, and with errors that say less.
    """
    failures: dict[int, Exception] = getattr(error, "worker_failures", {})
    for rank, failure in sorted(failures.items()):
        if isinstance(death := getattr(failure, "health_check_failure", None), RayError):
            last_line = str(death).partition(" Some common causes")[0].strip().rpartition("\n")[2]
            worker = f"worker {rank} on {nodes.get(rank, 'an unknown node')}"
            return Failure(f"died ({last_line[:300]})", str(death), worker=worker)
    return raised[0] if raised else Failure(" ".join(str(error).split())[-500:], str(error))

"""The actor that owns a Ray Train run and carries messages between its workers and the driver.

It and Ray Train's controller pass the job on unopened, which spares them seconds of imports.
"""

from dataclasses import dataclass
from typing import Any

import ray
from ray.train import TrainingFailedError
from ray.train.v2._internal.execution.callback import ControllerCallback
from ray.train.v2.api.config import FailureConfig, RunConfig, ScalingConfig
from ray.train.v2.torch.torch_trainer import TorchTrainer

from sarforge.errors import SarforgeError, WorkersLostError
from sarforge_platform.train.ray_loopback import torch_config
from sarforge_platform.train.ray_storage import ray_storage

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


def _work(config: dict[str, Any]) -> None:
    from sarforge_platform.train.ray_worker import work

    work(ray.get(config["job"]), config["supervisor"])


class _Introduction(ControllerCallback):
    """Gives the supervisor a handle on Ray Train's controller, which `fit` keeps to itself."""

    def __init__(self, supervisor: Any) -> None:
        self._supervisor = supervisor

    def after_controller_start(self, train_run_context: Any) -> None:
        self._supervisor.meet.remote(ray.get_runtime_context().current_actor)


def _fit(launch: Launch, supervisor: Any) -> None:
    """Ray Train restarts lost workers, and the loop finds its own last checkpoint."""
    counts = launch.workers
    callbacks: list[Any] = [_Introduction(supervisor)]
    trainer = TorchTrainer(
        _work,
        train_loop_config={"job": launch.job, "supervisor": supervisor},
        torch_config=torch_config(int(launch.timeout_s) + 1),
        scaling_config=ScalingConfig(
            num_workers=(counts[0], counts[-1]) if len(counts) > 1 else counts[0],
            use_gpu="GPU" in launch.resources,
            resources_per_worker=launch.resources,
            label_selector=launch.labels,
        ),
        run_config=RunConfig(
            name="ray",
            failure_config=FailureConfig(max_failures=launch.max_failures),
            callbacks=callbacks,
            **ray_storage(launch.out),
        ),
    )
    try:
        trainer.fit()
    except TrainingFailedError as error:
        raise WorkersLostError(
            f"Workers failed more than cluster.max_failures={launch.max_failures} times. "
            f"Run the same command again to resume. The last failure: {str(error).strip()}"
        ) from None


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
        try:
            _fit(launch, ray.get_runtime_context().current_actor)
        except SarforgeError as error:
            self.post(error)

    def post(self, message: Message) -> bool:
        """Returns whether the driver has asked for a pause."""
        self._messages.append(message)
        return self._pause

    def collect(self, pause: bool) -> list[Message]:
        self._pause = pause
        return [self._messages.pop(0) for _ in range(len(self._messages))]

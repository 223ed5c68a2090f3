"""Ray Train, set up for a run: without the helpers that it has no use for, and their waits."""

import os
from typing import Any

import ray
from ray._private.ray_constants import DASHBOARD_ADDRESS, KV_NAMESPACE_DASHBOARD
from ray.data._internal.cluster_autoscaler.default_autoscaling_coordinator import (
    get_or_create_autoscaling_coordinator,
)
from ray.experimental.internal_kv import _internal_kv_get
from ray.train import TrainingFailedError
from ray.train.v2._internal import constants
from ray.train.v2._internal.callbacks import DatasetsCallback
from ray.train.v2._internal.callbacks.placement_group_callback import PlacementGroupCleanerCallback
from ray.train.v2._internal.execution.callback import ControllerCallback
from ray.train.v2.api.config import FailureConfig, RunConfig, ScalingConfig
from ray.train.v2.api.data_parallel_trainer import DataParallelTrainer

from sarforge.errors import WorkersLostError
from sarforge_platform.train.ray.backend import ProcessGroupConfig, is_on_loopback, lasting_imports
from sarforge_platform.train.ray.storage import ray_storage
from sarforge_platform.train.ray.supervisor import Launch

# An elastic run asks only for nodes that are there. If it must wait, one has left: count again.
_ELASTIC_PLACEMENT_S = 10
_RECOUNT_TIMEOUT_S = 5


def _work(config: dict[str, Any]) -> None:
    with lasting_imports():
        from sarforge_platform.train.ray.worker import work

        job = ray.get(config["job"])
    work(job, config["supervisor"])


class _Introduction(ControllerCallback):
    """Gives the supervisor a handle on Ray Train's controller, which `fit` keeps to itself."""

    def __init__(self, supervisor: Any) -> None:
        self._supervisor = supervisor

    def after_controller_start(self, train_run_context: Any) -> None:
        self._supervisor.meet.remote(ray.get_runtime_context().current_actor)


def _recount_nodes() -> None:
    coordinator = get_or_create_autoscaling_coordinator()
    counted = coordinator.get_reserved_resources.remote("", recompute=True)
    ray.wait([counted], timeout=_RECOUNT_TIMEOUT_S)


class _Recount(ControllerCallback):
    """Ray would size an elastic run from a list of nodes that is up to 20 s old."""

    def after_controller_start(self, train_run_context: Any) -> None:
        _recount_nodes()

    def before_controller_execute_failure_decision(self, failure_decision: Any) -> None:
        _recount_nodes()


class _Trainer(DataParallelTrainer):
    def _create_default_callbacks(self) -> list[Any]:
        # Each starts a process. Workers make their own datasets. The cleaner works through the
        # dashboard, and where there is none it only holds up the end of a run by 12 s.
        unused: tuple[type, ...] = (DatasetsCallback,)
        if not _internal_kv_get(DASHBOARD_ADDRESS, namespace=KV_NAMESPACE_DASHBOARD):
            unused += (PlacementGroupCleanerCallback,)
        return [c for c in super()._create_default_callbacks() if not isinstance(c, unused)]


def fit(launch: Launch, supervisor: Any) -> None:
    """Ray Train restarts lost workers, and the loop finds its own last checkpoint.

    Changes this process's environment, which is where Ray Train reads some of its settings.
    """
    counts = launch.workers
    callbacks: list[Any] = [_Introduction(supervisor)]
    if is_elastic := len(counts) > 1:
        callbacks.append(_Recount())
        os.environ.setdefault(
            constants.WORKER_GROUP_START_TIMEOUT_S_ENV_VAR, str(_ELASTIC_PLACEMENT_S)
        )
    if is_on_loopback():  # nobody gives notice to an embedded cluster
        os.environ.setdefault(constants.ENABLE_PREEMPTION_WATCHER_ENV_VAR, "0")
    run_config: Any = RunConfig(  # Ray's annotation names the V1 class
        name="ray",
        failure_config=FailureConfig(max_failures=launch.max_failures),
        callbacks=callbacks,
        **ray_storage(launch.out),
    )
    trainer = _Trainer(
        _work,
        train_loop_config={"job": launch.job, "supervisor": supervisor},
        backend_config=ProcessGroupConfig(int(launch.timeout_s) + 1),
        scaling_config=ScalingConfig(
            num_workers=(counts[0], counts[-1]) if is_elastic else counts[0],
            use_gpu="GPU" in launch.resources,
            resources_per_worker=launch.resources,
            label_selector=launch.labels,
        ),
        run_config=run_config,
    )
    try:
        trainer.fit()
    except TrainingFailedError as error:
        raise WorkersLostError(
            f"Workers failed more than cluster.max_failures={launch.max_failures} times. "
            f"Run the same command again to resume. The last failure: {str(error).strip()}"
        ) from None

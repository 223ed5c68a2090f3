"""Joining a Ray cluster, or starting an embedded one that contacts nothing outside this machine."""

import logging
import math
import os
import socket
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.resources import files
from typing import Any
from unittest import mock
from urllib.parse import urlsplit

from sarforge import storage
from sarforge.errors import ClusterError
from sarforge_platform.cpu import SPIN_VARIABLES
from sarforge_platform.cpu import usable_cores as usable_cores
from sarforge_platform.ray import compat

# Credentials are not here: Ray shows a job's environment in its logs and on its dashboard.
_FORWARDED = (
    "SARFORGE_REGISTRY",
    "SARFORGE_IMAGENET",
    "SARFORGE_DINOV2",
    "HF_ENDPOINT",
    "HF_HUB_OFFLINE",
    "MLFLOW_TRACKING_URI",
    "WANDB_BASE_URL",
    "WANDB_ENTITY",
    "WANDB_MODE",
    "OMP_WAIT_POLICY",
    *SPIN_VARIABLES,
)
_INSTANCE_ROLE = "AWS_EC2_METADATA_DISABLED"
_LOOPBACK_ONLY = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_TRAIN_ENABLE_PREEMPTION_WATCHER": "0",  # nobody gives notice to this machine
    "RAY_worker_niceness": "0",  # or any other busy process would starve the workers
    "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    "NCCL_SOCKET_IFNAME": "lo",
}
_MIN_LOGICAL_CPUS = 4
NODE_LABEL = "ray.io/node-id"
_EMBEDDED_LABEL = "sarforge-embedded"
_FIRST_REMARK_S, _BETWEEN_REMARKS_S = 3.0, 120.0
logger = logging.getLogger(__name__)


@contextmanager
def connect(ray_data: bool = True) -> Iterator[None]:
    """Use the Ray of this process, else the one at RAY_ADDRESS, else an embedded one.

    A process that will not use Ray Data saves a second of imports by saying so.
    """
    import ray

    compat.check_version(ray.__version__)
    with ExitStack() as cleanup:
        if not ray.is_initialized():
            cleanup.callback(ray.shutdown)
            if os.environ.get("RAY_ADDRESS", "local") not in ("", "local"):
                _join(os.environ["RAY_ADDRESS"])
            else:
                _start_embedded()
        if ray_data:
            quieten_ray_data()
        yield


def _init(**options: Any) -> None:
    import ray

    ray.init(logging_level=logging.ERROR, log_to_driver=False, **options)


def _start_embedded() -> None:
    with mock.patch.dict(os.environ, _LOOPBACK_ONLY), compat.no_network():
        before = dict(os.environ)
        _init(
            address="local",
            num_cpus=max(usable_cores(), _MIN_LOGICAL_CPUS),
            include_dashboard=False,
            labels={_EMBEDDED_LABEL: "true"},
        )
        set_by_ray = {k: v for k, v in os.environ.items() if before.get(k) != v}
    os.environ.update(set_by_ray)


def _join(address: str) -> None:
    if "://" in address:
        raise ClusterError(
            f"RAY_ADDRESS is {storage.redact(address)}, but a job must run inside the cluster. "
            "Use `ray job submit --working-dir . -- python jobs/...`, or unset RAY_ADDRESS."
        )
    try:
        if address != "auto":  # Ray would try a dead address for minutes
            head = urlsplit(f"//{address}")
            socket.create_connection((head.hostname, head.port or 6379), timeout=10).close()
        _init(address=address, runtime_env=runtime_env())
    except (OSError, ValueError) as error:
        raise ClusterError(
            f"Cannot join the Ray cluster at {address} ({error}). "
            "Correct RAY_ADDRESS, or unset it to run on this machine."
        ) from None
    except RuntimeError as error:
        if "version mismatch" not in str(error).lower():
            raise
        raise ClusterError(
            f"{' '.join(str(error).split())} Use the cluster's versions of Ray and Python, or "
            "submit the job with `ray job submit`."
        ) from None


def runtime_env() -> dict[str, Any]:
    """What workers get from this process, less what a submitted job has set already."""
    submitted = compat.submitted_runtime_env()
    own = {name: os.environ[name] for name in _FORWARDED if name in os.environ}
    variables = {name: value for name, value in own.items() if storage.redact(value) == value}
    variables |= storage.worker_variables()
    # "true" is only SARForge's default, which must not undo what a node was given.
    if os.environ.get(_INSTANCE_ROLE, "").lower() == "false":
        variables[_INSTANCE_ROLE] = "false"
    taken = submitted.get("env_vars") or {}
    options: dict[str, Any] = {"env_vars": {k: v for k, v in variables.items() if k not in taken}}
    if "py_modules" not in submitted:
        # Workers get the code that this process runs, whatever version their nodes have installed.
        names = ("sarforge", "sarforge_eval", "sarforge_platform")
        options["py_modules"] = [str(files(name)) for name in names]
    return options


def quieten_ray_data() -> None:
    """Commands show their own progress and errors."""
    from ray.data import DataContext

    context = DataContext.get_current()
    context.enable_progress_bars = False
    context.print_on_execution_start = False
    logging.getLogger("ray.data").setLevel(logging.CRITICAL)


def is_embedded() -> bool:
    """Whether SARForge started this cluster itself. No other is known to be fixed in size."""
    import ray

    return any(_EMBEDDED_LABEL in node["Labels"] for node in ray.nodes())


def seems_to_grow() -> bool:
    """Ray does not say whether it has an autoscaler. These are the marks of clusters that do."""
    import ray

    has_bare_head = any(node["Alive"] and not node["Resources"].get("CPU") for node in ray.nodes())
    return not is_embedded() and (has_bare_head or "RAY_CLOUD_INSTANCE_ID" in os.environ)


def capacity() -> dict[str, float]:
    """The most CPUs and GPUs that the cluster can ever give. Infinite where nodes may join."""
    import ray

    now, is_fixed = ray.cluster_resources(), is_embedded()
    return {name: now.get(name, 0) if is_fixed else math.inf for name in ("CPU", "GPU")}


def describe_resources() -> str:
    """A sentence on the cluster's free CPUs and GPUs."""
    import ray

    total, free = ray.cluster_resources(), ray.available_resources()
    cpus, gpus = (f"{free.get(n, 0):g} of {total.get(n, 0):g} {n}s" for n in ("CPU", "GPU"))
    return f"It has {cpus} and {gpus} free."


class Waiting:
    """Tells the user, now and then, what a job is waiting for."""

    def __init__(self, wanted: str, hint: str = "") -> None:
        self._wanted, self._hint = wanted, hint
        self._due_at = time.monotonic() + _FIRST_REMARK_S

    def remark(self) -> None:
        if time.monotonic() >= self._due_at:
            self._due_at = time.monotonic() + _BETWEEN_REMARKS_S
            state = describe_resources() + self._hint
            logger.warning("Waiting for the cluster to give %s. %s", self._wanted, state)

    def remark_if_no(self, resource: str) -> None:
        import ray

        if not ray.cluster_resources().get(resource):
            self.remark()


def has_gpus() -> bool:
    """A cluster with no worker node is first made to start one, to see what kind it gets."""
    import ray

    if not ray.cluster_resources().get("CPU"):
        waiting = Waiting("a first node")
        started = ray.remote(num_cpus=1, scheduling_strategy="DEFAULT")(lambda: None).remote()
        while not ray.wait([started], timeout=1)[0]:
            waiting.remark()
    return any(node["Alive"] and node["Resources"].get("GPU") for node in ray.nodes())


def cancel_unfinished(references: list[Any]) -> None:
    """Ray can abort the driver if it is told to cancel a task that has just given its result."""
    import ray

    _, unfinished = ray.wait(references, num_returns=len(references), timeout=0, fetch_local=False)
    for reference in unfinished:
        ray.cancel(reference)


def node_name() -> str:
    """This node's host name and address, for messages."""
    import ray

    return f"{socket.gethostname()} ({ray.util.get_node_ip_address()})"


def cuda_fault() -> str | None:
    """Why torch cannot compute on the GPU that Ray gave this process; None if it can."""
    import torch

    try:
        (torch.ones(8, 8, device="cuda") @ torch.ones(8, 8, device="cuda")).sum().item()
    except (RuntimeError, AssertionError) as error:
        return (
            f"Node {node_name()} has a GPU that torch {torch.__version__} (CUDA "
            f"{torch.version.cuda}) cannot use: {' '.join(str(error).split())[:300]} Check that "
            "its NVIDIA driver is new enough, and that its container is given the GPU."
        )
    return None


def on_this_node() -> dict[str, str]:
    """A `label_selector` for the node of the calling process."""
    import ray

    return {NODE_LABEL: ray.get_runtime_context().get_node_id()}

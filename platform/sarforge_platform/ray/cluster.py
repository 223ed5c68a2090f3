"""Joining a Ray cluster, or starting an embedded one that contacts nothing outside this machine."""

import logging
import os
import socket
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.resources import files
from typing import Any
from unittest import mock
from urllib.parse import urlsplit

from sarforge import storage
from sarforge.errors import ClusterError

# Credentials are not here: Ray shows a job's environment in its logs and on its dashboard.
_FORWARDED = (
    "AWS_ENDPOINT_URL",
    "AWS_ENDPOINT_URL_S3",
    "AWS_DEFAULT_REGION",
    "AWS_REGION",
    "SARFORGE_REGISTRY",
    storage.PATIENCE_VARIABLE,
)
_LOOPBACK_ONLY = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "RAY_USAGE_STATS_ENABLED": "0",
    "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    "NCCL_SOCKET_IFNAME": "lo",
}
_MIN_LOGICAL_CPUS = 4
NODE_LABEL = "ray.io/node-id"


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


@contextmanager
def connect(ray_data: bool = True) -> Iterator[None]:
    """Use the Ray of this process, else the one at RAY_ADDRESS, else an embedded one.

    A process that will not use Ray Data saves a second of imports by saying so.
    """
    import ray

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
    # Ray's dashboard process asks cloud metadata addresses where it runs, even when the dashboard
    # and usage statistics are off. No option stops that, so the process is not started.
    with (
        mock.patch.dict(os.environ, _LOOPBACK_ONLY),
        mock.patch("ray._private.ray_constants.ENABLE_RAY_CLUSTER", False),
        mock.patch("ray._private.node.Node.start_api_server"),
    ):
        before = dict(os.environ)
        _init(
            address="local",
            num_cpus=max(usable_cores(), _MIN_LOGICAL_CPUS),
            include_dashboard=False,
            _node_ip_address="127.0.0.1",
        )
        set_by_ray = {k: v for k, v in os.environ.items() if before.get(k) != v}
    os.environ.update(set_by_ray)


def _join(address: str) -> None:
    if "://" in address:
        raise ClusterError(
            f"RAY_ADDRESS is {storage.redact(address)}, but a job must run inside the cluster. "
            "Use `ray job submit --working-dir . -- python jobs/...`, or unset RAY_ADDRESS."
        )
    # Workers get the code that this process runs, whatever version their nodes have installed.
    packages = [str(files(name)) for name in ("sarforge", "sarforge_eval", "sarforge_platform")]
    try:
        if address != "auto":  # Ray would try a dead address for minutes
            head = urlsplit(f"//{address}")
            socket.create_connection((head.hostname, head.port or 6379), timeout=10).close()
        variables = {name: os.environ[name] for name in _FORWARDED if name in os.environ}
        submitted = os.environ.get("RAY_JOB_CONFIG_JSON_ENV_VAR", "")
        # Ray refuses a key that both the submission and the driver set.
        runtime_env: dict[str, Any] = {
            "env_vars": {k: v for k, v in variables.items() if f'"{k}"' not in submitted}
        }
        if '"py_modules"' not in submitted:
            runtime_env["py_modules"] = packages
        _init(address=address, runtime_env=runtime_env)
    except (OSError, ValueError) as error:
        raise ClusterError(
            f"Cannot join the Ray cluster at {address} ({error}). "
            "Correct RAY_ADDRESS, or unset it to run on this machine."
        ) from None


def quieten_ray_data() -> None:
    """Commands show their own progress and errors."""
    from ray.data import DataContext

    context = DataContext.get_current()
    context.enable_progress_bars = False
    context.print_on_execution_start = False
    logging.getLogger("ray.data").setLevel(logging.CRITICAL)


def capacity() -> dict[str, float]:
    """The most CPUs and GPUs that the cluster can ever give, with its autoscaler's limits."""
    import ray
    from ray._private.state import state

    now, ceiling = ray.cluster_resources(), state.get_max_resources_from_cluster_config() or {}
    return {name: max(now.get(name, 0), ceiling.get(name, 0)) for name in ("CPU", "GPU")}


def on_this_node() -> dict[str, str]:
    """A `label_selector` for the node of the calling process."""
    import ray

    return {NODE_LABEL: ray.get_runtime_context().get_node_id()}

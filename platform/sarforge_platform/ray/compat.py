"""The versions of Ray that SARForge runs on, and every use of Ray beyond its public API.

Each use says why there is no public way. tests/platform/ray/test_compat.py checks that no other
module has one, and names the test that fails if Ray changes it.
"""

import json
import logging
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any
from unittest import mock

from sarforge.errors import ClusterError

OLDEST_RAY, NEWEST_RAY = (2, 58), (2, 61)
logger = logging.getLogger(__name__)


def check_version(version: str) -> None:
    """Code sent with `--working-dir` meets whatever Ray the cluster has, whatever pip was told."""
    found = tuple(int(part) for part in version.split(".")[:2])
    tested = "Ray {}.{} to {}.{}".format(*OLDEST_RAY, *NEWEST_RAY)
    if found < OLDEST_RAY:
        raise ClusterError(
            f"This is Ray {version}, and SARForge needs {tested}. Upgrade Ray on every node."
        )
    if found > NEWEST_RAY:
        logger.warning("This is Ray %s, and SARForge is tested with %s.", version, tested)


@contextmanager
def no_network() -> Iterator[None]:
    """Within this block, `ray.init` starts a Ray that binds to loopback and contacts nothing.

    The dashboard process asks cloud metadata addresses where it runs, even with the dashboard and
    usage statistics off, so it is not started. Ray reads its loopback switch when it is imported,
    which the calling program may have done already.
    """
    with (
        mock.patch("ray._private.ray_constants.ENABLE_RAY_CLUSTER", False),
        mock.patch("ray._private.node.Node.start_api_server"),
    ):
        yield


def submitted_runtime_env() -> dict[str, Any]:
    """What `ray job submit` set. `ray.init` refuses to set a key again, and cannot be asked."""
    return json.loads(os.environ.get("RAY_JOB_CONFIG_JSON_ENV_VAR", "{}")).get("runtime_env") or {}


def without_dashboard(trainer: type) -> type:
    """`trainer` without Ray Train's placement group cleaner, for which there is no option.

    The cleaner works through the dashboard. With none, it holds up the end of every run by 12 s.
    """

    def callbacks(self: Any) -> list[Any]:
        defaults = trainer._create_default_callbacks(self)  # type: ignore[attr-defined]
        return [each for each in defaults if "Cleaner" not in type(each).__name__]

    return type(trainer.__name__, (trainer,), {"_create_default_callbacks": callbacks})


def found_no_room(error: Exception | None) -> bool:
    """Whether Ray Train gave up waiting for its workers' room. The error's class is not public."""
    from ray.train.v2._internal.exceptions import WorkerGroupStartupTimeoutError

    return isinstance(getattr(error, "controller_failure", None), WorkerGroupStartupTimeoutError)


def call_between_scheduling_steps(context: Any, hook: Any) -> None:
    """Have the Ray Data pipelines of `context` call `hook()` in their scheduling thread.

    That thread spins while its consumer is slower than it is, and so takes the interpreter from a
    training loop in the same process. No setting makes it rest.
    """
    from ray.data._internal.execution.execution_callback import ExecutionCallback

    class Hook(ExecutionCallback):
        def on_execution_step(self, executor: object) -> None:
            hook()

    context.custom_execution_callback_classes = [Hook]


def replay_trial(scheduler: Any, name: str, results: list[dict[str, Any]]) -> None:
    """Show ASHA the results of a trial that Tune never ran. It reads only a trial's id.

    Its `restore` would unpickle a file, and SARForge unpickles nothing that it finds in storage.
    """
    stand_in = SimpleNamespace(trial_id=name)
    scheduler.on_trial_add(None, stand_in)
    for result in results:
        scheduler.on_trial_result(None, stand_in, result)


def drain_node(address: str, node_id: str, seconds: int) -> None:
    """Tell Ray that a node is about to be taken away. Only a hidden command of its CLI does so."""
    options = {
        "address": address,
        "node-id": node_id,
        "reason": "DRAIN_NODE_REASON_PREEMPTION",
        "reason-message": "spot interruption notice",
        "deadline-remaining-seconds": seconds,
    }
    flags = [f"--{name}={value}" for name, value in options.items()]
    command = [sys.executable, "-m", "ray.scripts.scripts", "drain-node", *flags]
    subprocess.run(command, check=True, capture_output=True, timeout=seconds)

"""Running the loop on Ray Train workers, and watching them from the driver."""

import logging
import time
from collections.abc import Callable
from typing import Any

import ray
from ray.exceptions import RayActorError

from sarforge.errors import ClusterError, SarforgeError, WorkersLostError
from sarforge_platform.ray.cluster import on_this_node
from sarforge_platform.recipe import ClusterConfig
from sarforge_platform.train.job import Job
from sarforge_platform.train.loop import Record
from sarforge_platform.train.ray.placement import Placement
from sarforge_platform.train.ray.supervisor import Launch, Supervisor

_ABORT_TIMEOUT_S = 20
_POLL_S = 0.2
_SECONDS_BETWEEN_NOTICES = 120.0
logger = logging.getLogger(__name__)


def train_on_ray(job: Job, placement: Placement, report: Callable[[list[Record]], bool]) -> None:
    """`report` is also called, with no records, while there are none. True pauses the run."""
    cluster = job.recipe.cluster
    launch = Launch(
        job=ray.put(job),
        out=job.out,
        workers=cluster.worker_counts,
        resources=placement.resources,
        labels=placement.labels,
        max_failures=cluster.max_failures,
        timeout_s=cluster.timeout_s,
    )
    options = {"num_cpus": 0, "max_concurrency": 4, "label_selector": on_this_node()}
    supervisor: Any = ray.remote(Supervisor).options(**options).remote()
    try:
        _watch(supervisor, supervisor.run.remote(launch), cluster, report)
    except RayActorError:
        raise WorkersLostError(
            "The process that supervises the run died. Run the same command again to resume."
        ) from None
    finally:
        ray.wait([supervisor.abort.remote()], timeout=_ABORT_TIMEOUT_S)
        ray.kill(supervisor)


def _watch(
    supervisor: Any, running: Any, config: ClusterConfig, report: Callable[[list[Record]], bool]
) -> None:
    heard_at = noticed_at = time.monotonic()
    pause = ended = False
    while not ended:
        ended = bool(ray.wait([running], timeout=_POLL_S)[0])
        pause |= report([])
        for message in ray.get(supervisor.collect.remote(pause)):
            heard_at = noticed_at = time.monotonic()
            if isinstance(message, SarforgeError):
                raise message
            if isinstance(message, str):
                logger.warning("%s", message)
            else:
                pause |= report(message)
        if time.monotonic() - heard_at > config.timeout_s:
            raise ClusterError(
                f"No word from the workers for {config.timeout_s:g} s (cluster.timeout_s): they "
                f"have stalled, or cannot be placed. {_free()} The same command resumes the run."
            )
        if time.monotonic() - noticed_at > _SECONDS_BETWEEN_NOTICES:
            noticed_at = time.monotonic()
            logger.warning("Still waiting to hear from the workers. %s", _free())
    ray.get(running)


def _free() -> str:
    free = ray.available_resources()
    return f"The cluster has {free.get('CPU', 0):g} CPUs and {free.get('GPU', 0):g} GPUs free."

"""What each Ray Train worker executes."""

import gc
import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from functools import partial
from typing import Any

import ray
import torch
import torch.distributed as dist
from ray import train
from ray.exceptions import RayError
from ray.train.torch import get_device

from sarforge import storage
from sarforge.core.distributed import all_gather_objects
from sarforge.errors import SarforgeError, TrainingError
from sarforge_platform.cpu import keep_freed_memory, usable_cores
from sarforge_platform.ray import spot
from sarforge_platform.ray.cluster import node_name
from sarforge_platform.ray.stream import ray_blocks
from sarforge_platform.train.failures import OUT_OF_MEMORY, Failure
from sarforge_platform.train.job import Job
from sarforge_platform.train.loop import Progress, Record, WorkerContext, train_worker
from sarforge_platform.train.ray.mailbox import Heartbeat, Message, PreemptionNotice

Prelude = Callable[[Job, WorkerContext], None]
"""Something for every worker to do before it trains."""
_HEARTBEAT_S, _PREEMPTION_POLL_S = 2.0, 5.0
_MAX_READERS = 8


def default_readers(cores: int, on_gpu: bool) -> int:
    """From a worker's share of its node's cores. A GPU's loop needs two, and a CPU's all."""
    return max(1, min(cores - 2, _MAX_READERS)) if on_gpu else 1


class _ToDriver(logging.Handler):
    def __init__(self, mailbox: Any) -> None:
        super().__init__(logging.WARNING)
        self._mailbox = mailbox

    def emit(self, record: logging.LogRecord) -> None:
        self._mailbox.post.remote(record.getMessage())


class _Preemption:
    """Asking Ray Train is a barrier through one actor, so the workers agree to ask seldom."""

    def __init__(self) -> None:
        self.is_announced, self._asked_at = False, time.monotonic()

    def ask(self) -> bool:
        if all_gather_objects(time.monotonic() - self._asked_at > _PREEMPTION_POLL_S)[0]:
            self.is_announced = train.get_preemption_info() is not None
            self._asked_at = time.monotonic()
        return self.is_announced


@contextmanager
def _heartbeats(mailbox: Any, rank: int) -> Iterator[Progress]:
    progress, node, ended = Progress(), node_name(), threading.Event()

    def beat() -> None:
        now = Heartbeat(rank, node, progress.step, progress.saved_step, progress.is_stepping)
        mailbox.post.remote(now)

    def keep_beating() -> None:
        while not ended.wait(_HEARTBEAT_S):
            beat()

    beat()
    threading.Thread(target=keep_beating, daemon=True, name="heartbeat").start()
    try:
        yield progress
    finally:
        ended.set()
        beat()


def _prepare(job: Job, device: torch.device, rendezvous: str | None) -> int:
    """Set this process up for training. Returns how many readers it gets."""
    config, context, on_gpu = job.recipe.cluster, train.get_context(), device.type == "cuda"
    storage.expect_outages()
    gc.freeze()  # or the collector would search torch and Ray for garbage, again and again
    cores = max(1, usable_cores() // context.get_local_world_size())
    torch.set_num_threads(min(config.cpus_per_worker or cores, cores))
    if not on_gpu:
        keep_freed_memory()
    if rendezvous is not None:
        dist.init_process_group(
            "nccl" if on_gpu else "gloo",
            rendezvous,
            timedelta(seconds=config.collective_timeout_s),
            context.get_world_size(),
            context.get_world_rank(),
        )
    if context.get_local_rank() == 0:
        spot.watch(spot.drain_this_node)
    return config.readers or default_readers(cores, on_gpu)


def work(config: dict[str, Any]) -> None:
    """Register with the driver's mailbox, and train this rank's share."""
    mailbox, rank, device = config["mailbox"], train.get_context().get_world_rank(), get_device()
    if not ray.get(mailbox.register.remote(ray.get_runtime_context().current_actor)):
        raise RuntimeError("the driver has ended this group of workers")
    if rank == 0:
        logging.getLogger("sarforge_platform").addHandler(_ToDriver(mailbox))

    preemption = _Preemption()

    def post(message: Message) -> bool:
        return bool(ray.get(mailbox.post.remote(message)))

    def report(records: list[Record]) -> bool:
        if preemption.is_announced:
            post(PreemptionNotice())
        return post(records) or preemption.is_announced

    with _heartbeats(mailbox, rank) as progress:
        # The driver decides on what is posted. What is raised makes it restart the workers.
        try:
            job = ray.get(config["job"])
            read = partial(ray_blocks, readers=_prepare(job, device, config["rendezvous"]))
            context = WorkerContext(device, report, read, preemption.ask, progress)
            if config["prelude"] is not None:
                config["prelude"](job, context)
            train_worker(job, context)
        except Exception as error:
            worker, node = (
                f"worker {rank} on {node_name()}",
                ray.get_runtime_context().get_node_id(),
            )
            post(failure := Failure.of(error, progress.step, worker, node))
            if isinstance(error, SarforgeError):
                post(error)
            elif isinstance(error, torch.OutOfMemoryError):
                post(TrainingError(OUT_OF_MEMORY))
            elif isinstance(error, RuntimeError | RayError | OSError):  # a lost peer or device
                raise
            else:
                post(TrainingError(f"A worker failed.\n{failure.details}"))

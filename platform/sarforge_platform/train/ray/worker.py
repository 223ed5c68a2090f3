"""What each Ray Train worker executes."""

import logging
import traceback
from functools import partial
from typing import Any

import ray
import torch
from ray import train
from ray.exceptions import RayError
from ray.train.torch import get_device

from sarforge import storage
from sarforge.errors import SarforgeError, TrainingError
from sarforge_platform.ray.cluster import usable_cores
from sarforge_platform.ray.stream import ray_blocks
from sarforge_platform.train.job import Job
from sarforge_platform.train.loop import Host, train_worker
from sarforge_platform.train.ray.supervisor import Message


class _ToDriver(logging.Handler):
    def __init__(self, supervisor: Any) -> None:
        super().__init__(logging.WARNING)
        self._supervisor = supervisor

    def emit(self, record: logging.LogRecord) -> None:
        self._supervisor.post.remote(record.getMessage())


def work(job: Job, supervisor: Any) -> None:
    def post(message: Message) -> bool:
        return bool(ray.get(supervisor.post.remote(message)))

    storage.expect_outages()
    cluster, context = job.recipe.cluster, train.get_context()
    own_share = max(1, usable_cores() // context.get_local_world_size())
    torch.set_num_threads(min(cluster.cpus_per_worker or own_share, own_share))
    if context.get_world_rank() == 0:
        logging.getLogger("sarforge_platform").addHandler(_ToDriver(supervisor))
    device = get_device()
    if device.type == "cuda":
        torch.cuda.set_device(device)
    host = Host(
        device=device,
        report=post,
        read=partial(ray_blocks, readers=cluster.readers),
        is_preempted=lambda: train.get_preemption_info() is not None,
    )
    # Whatever a restart cannot cure goes to the driver, which ends the run.
    try:
        train_worker(job, host)
    except SarforgeError as error:
        post(error)
    except torch.OutOfMemoryError:
        post(TrainingError("The GPU is out of memory. Raise train.accumulate or cluster.workers."))
    except (RuntimeError, RayError, OSError):  # a lost peer, reader or device
        raise
    except Exception:
        post(TrainingError(f"A worker failed.\n{traceback.format_exc()}"))

"""The Ray Train side of a run: the trainer's configuration, and what each worker executes."""

import logging
import traceback
from functools import partial
from typing import Any

import ray
import torch
from ray.exceptions import RayError

from sarforge import storage
from sarforge.errors import SarforgeError, TrainingError
from sarforge_platform.cluster import usable_cores
from sarforge_platform.train.job import Job
from sarforge_platform.train.loop import Host, Record, train_worker
from sarforge_platform.train.placement import Placement

Message = list[Record] | str | SarforgeError
"""Records, a warning, or the error that ends the run."""


def fit(job: Job, placement: Placement, supervisor: Any) -> None:
    """Ray Train restarts lost workers, and the loop finds its own last checkpoint."""
    from pyarrow.fs import FSSpecHandler, PyFileSystem
    from ray.train import FailureConfig, RunConfig, ScalingConfig, TrainingFailedError
    from ray.train.torch import TorchConfig, TorchTrainer

    cluster, counts = job.recipe.cluster, job.recipe.cluster.worker_counts
    # pyarrow's own S3 client fails multipart uploads on some servers.
    filesystem, path = storage.filesystem(job.out)
    trainer = TorchTrainer(
        _work,
        train_loop_config={"job": job, "supervisor": supervisor},
        torch_config=TorchConfig(timeout_s=int(cluster.timeout_s) + 1),
        scaling_config=ScalingConfig(
            num_workers=(counts[0], counts[-1]) if len(counts) > 1 else counts[0],
            use_gpu="GPU" in placement.resources,
            resources_per_worker=placement.resources,
            label_selector=placement.labels,
        ),
        run_config=RunConfig(
            name="ray",
            storage_path=path,
            storage_filesystem=PyFileSystem(FSSpecHandler(filesystem)),
            failure_config=FailureConfig(max_failures=cluster.max_failures),
        ),
    )
    try:
        trainer.fit()
    except TrainingFailedError as error:
        raise TrainingError(
            f"Workers failed more than cluster.max_failures={cluster.max_failures} times. "
            f"Run the same command again to resume. The last failure: {str(error).strip()}"
        ) from None


class _ToDriver(logging.Handler):
    def __init__(self, supervisor: Any) -> None:
        super().__init__(logging.WARNING)
        self._supervisor = supervisor

    def emit(self, record: logging.LogRecord) -> None:
        self._supervisor.post.remote(record.getMessage())


def _work(config: dict[str, Any]) -> None:
    from ray import train
    from ray.train.torch import get_device

    from sarforge_platform.stream.ray_blocks import ray_blocks

    job, supervisor, context = config["job"], config["supervisor"], train.get_context()

    def post(message: Message) -> bool:
        return bool(ray.get(supervisor.post.remote(message)))

    storage.expect_outages()
    cluster = job.recipe.cluster
    own_share = max(1, usable_cores() // context.get_local_world_size())
    torch.set_num_threads(min(cluster.cpus_per_worker or own_share, own_share))
    if context.get_world_rank() == 0:
        logging.getLogger("sarforge_platform").addHandler(_ToDriver(supervisor))
    host = Host(
        device=get_device(),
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

"""What every inference command shares: its options, its model, and running its tasks."""

import math
import os
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import lru_cache, partial
from typing import TypeVar

import torch
from pydantic import BaseModel, Field

from sarforge import storage
from sarforge.core.progress import progress
from sarforge.core.settings import Settings
from sarforge.errors import ClusterError
from sarforge.io import ReadOptions
from sarforge.models.checkpoint import WEIGHTS, read_info
from sarforge.models.frozen import FrozenModel, Join, load
from sarforge.models.registry.references import resolve
from sarforge_platform.cpu import keep_freed_memory, tile_threads, trim_memory, usable_cores
from sarforge_platform.ray.cluster import capacity, connect
from sarforge_platform.ray.map import mapper, workers_at_once

Task = TypeVar("Task", bound=BaseModel)
Result = TypeVar("Result", bound=BaseModel)


class InferOptions(Settings):
    """The flags of `embed`, `despeckle` and `predict`."""

    tile: int | None = Field(None, ge=32, le=4096)
    """Side of what the model sees at once."""
    overlap: int | None = Field(None, ge=0, le=1024)
    level: float | str | None = None
    """An amplitude, a training sensor's name, "training", "pooled" or "own"; see docs/levels.md."""
    local: bool = False
    """Work in this process, without Ray."""
    gpu: bool = False
    """Compute on GPUs."""
    read: ReadOptions = ReadOptions()
    workers_per_gpu: int = Field(4, ge=1, le=16)
    """The most Ray workers that share a GPU. One alone reads and writes too slowly to fill it."""
    join: Join = "mean"
    """Whether `embed` averages the vectors of a scene's channels, or puts them side by side."""
    mask: str | None = None
    """For a detector, the file that says where to look."""
    threshold: float | None = Field(None, ge=0, le=1)
    """For a detector, the least score of a box."""


class InferenceJob(BaseModel, frozen=True):
    """All that a worker needs to know beside its task."""

    checkpoint: str
    """Resolved once, since an alias may move while a job lasts."""
    digest: str
    out: str
    options: InferOptions
    is_last_step: bool = False
    """True while scenes are joined from their pieces, when a node's other workers are idle."""

    @classmethod
    def open(
        cls, ref: storage.Uri, out: storage.Uri, options: InferOptions | None
    ) -> "InferenceJob":
        checkpoint = storage.absolute(resolve(ref))
        storage.check_reachable(out)
        options = options or InferOptions()
        if options.mask:
            options = options.model_copy(update={"mask": storage.absolute(options.mask)})
        return cls(
            checkpoint=checkpoint,
            digest=read_info(checkpoint).sha256.get(WEIGHTS, ""),
            out=storage.absolute(out),
            options=options,
        )

    @property
    def device(self) -> str:
        """Where the model computes."""
        return "cuda" if self.options.gpu else "cpu"

    def model(self, to_compute: bool = True) -> FrozenModel:
        """Loaded once in each process. Unless it is `to_compute`, it needs no GPU."""
        return _load(self.checkpoint, self.digest, self.device if to_compute else "cpu")

    def writing_threads(self) -> int:
        """How many threads may compress a file."""
        return usable_cores() if self.is_last_step else tile_threads()

    def workers(self) -> int:
        """How many tasks the connected Ray can compute at once."""
        if self.options.gpu:
            return workers_at_once("GPU") * self.options.workers_per_gpu
        return workers_at_once("CPU")

    def is_local(self, tasks: int) -> bool:
        # Threads fill this machine with a lone product, and an embedded Ray is slow to start.
        return self.options.local or (tasks <= 1 and not os.environ.get("RAY_ADDRESS"))

    def run(
        self,
        title: str,
        work: Callable[[Task], Result],
        tasks: Sequence[Task],
        schema: type[Result],
        needs_model: bool = True,
    ) -> list[Result | None]:
        """Each task's result, or None if it kept killing its worker. A title shows progress."""
        local, on_gpu = self.is_local(len(tasks)), self.options.gpu and needs_model
        results: list[Result | None] = [None] * len(tasks)
        with (
            nullcontext() if local else connect(ray_data=False),
            progress(title, len(tasks)) if title else nullcontext() as show,
        ):
            if on_gpu and not (torch.cuda.is_available() if local else capacity()["GPU"]):
                raise ClusterError("--gpu was given, and there is no GPU to run on. Leave it out.")
            with mapper(local, self.gpu_share(len(tasks)) if on_gpu and not local else 0) as apply:
                found = apply(partial(_work, work, local), tasks, schema)
                for done, (index, result) in enumerate(found, 1):
                    results[index] = result
                    if show:
                        show(done)
        return results

    def gpu_share(self, tasks: int) -> float:
        """Ray fills one GPU before it takes the next, so few tasks get a GPU each."""
        sharing = math.ceil(tasks / workers_at_once("GPU"))
        return 1 / max(1, min(sharing, self.options.workers_per_gpu))


def _work(work: Callable[[Task], Result], is_local: bool, task: Task) -> Result:
    if not is_local:
        keep_freed_memory(of_any_size=True)
    trim_memory()
    try:
        return work(task)
    except torch.OutOfMemoryError:
        advice = "a smaller --tile" if is_local else "--workers-per-gpu 1, or a smaller --tile"
        raise ClusterError(f"The GPU ran out of memory. Give {advice}.") from None


@lru_cache(maxsize=2)
def _load(checkpoint: str, digest: str, device: str) -> FrozenModel:
    """`digest` keeps a worker from serving a model that has since been replaced."""
    return load(checkpoint, device)

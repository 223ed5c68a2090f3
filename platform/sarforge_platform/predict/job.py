"""What every inference command shares: its options, its model, and running its tasks."""

import os
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import TypeVar

import torch
from pydantic import BaseModel, Field

from sarforge import storage
from sarforge.core.progress import progress
from sarforge.core.settings import Settings
from sarforge.errors import ClusterError
from sarforge.io import ReadOptions
from sarforge.models.checkpoint import WEIGHTS, read_info
from sarforge.models.frozen import FrozenModel, load
from sarforge.models.registry.references import resolve
from sarforge_platform.ray.cluster import capacity
from sarforge_platform.ray.map import mapper

Task = TypeVar("Task", bound=BaseModel)
Result = TypeVar("Result", bound=BaseModel)


class InferOptions(Settings):
    tile: int | None = Field(None, ge=32, le=4096)
    """Side of what the model sees at once."""
    overlap: int | None = Field(None, ge=0, le=1024)
    level: float | str | None = None
    """An amplitude, a training sensor's name, "training", "pooled" or "own"; see docs/levels.md."""
    local: bool = False
    """Work in this process, without Ray."""
    gpu: bool = False
    """Give each task a GPU."""
    read: ReadOptions = ReadOptions()


class InferenceJob(BaseModel, frozen=True):
    """All that a worker needs to know beside its task."""

    checkpoint: str
    """Resolved once, since an alias may move while a job lasts."""
    digest: str
    out: str
    options: InferOptions

    @classmethod
    def open(
        cls, ref: storage.Uri, out: storage.Uri, options: InferOptions | None
    ) -> "InferenceJob":
        checkpoint = storage.absolute(resolve(ref))
        storage.check_reachable(out)
        return cls(
            checkpoint=checkpoint,
            digest=read_info(checkpoint).sha256.get(WEIGHTS, ""),
            out=storage.absolute(out),
            options=options or InferOptions(),
        )

    def model(self, to_compute: bool = True) -> FrozenModel:
        on_gpu = to_compute and self.options.gpu
        return _load(self.checkpoint, self.digest, "cuda" if on_gpu else "cpu")

    def is_local(self, tasks: int) -> bool:
        # An embedded Ray would give a lone task one core, after ten seconds of starting.
        return self.options.local or (tasks <= 1 and not os.environ.get("RAY_ADDRESS"))

    def run(
        self,
        title: str,
        work: Callable[[Task], Result],
        tasks: Sequence[Task],
        schema: type[Result],
        needs_model: bool = True,
    ) -> list[Result | None]:
        """Each task's result, or None if it kept killing its worker."""
        local = self.is_local(len(tasks))
        results: list[Result | None] = [None] * len(tasks)
        with (
            mapper(local, int(self.options.gpu and needs_model)) as apply,
            progress(title, len(tasks)) as show,
        ):
            if (
                needs_model
                and self.options.gpu
                and not (torch.cuda.is_available() if local else capacity()["GPU"])
            ):
                raise ClusterError("--gpu was given, and there is no GPU to run on. Leave it out.")
            for done, (index, result) in enumerate(apply(work, tasks, schema), 1):
                results[index] = result
                show(done)
        return results


@lru_cache(maxsize=1)
def _load(checkpoint: str, digest: str, device: str) -> FrozenModel:
    """`digest` keeps a worker from serving a model that has since been replaced."""
    return load(checkpoint, device)

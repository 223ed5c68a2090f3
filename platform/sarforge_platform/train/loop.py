"""The training loop of one worker. It knows nothing of Ray, or of what a method computes."""

import logging
import math
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from sarforge import storage
from sarforge.core.distributed import all_gather_objects, all_mean, rank, world_size
from sarforge.data.batch import Batch
from sarforge.errors import DataError
from sarforge.models.frozen import FrozenModel
from sarforge.moved import renamed
from sarforge.nets import build_network
from sarforge_eval.validation import ValidationProbe
from sarforge_platform.stream.batches import map_tensors, on_gpu
from sarforge_platform.train import health, outputs, warm_start
from sarforge_platform.train.checkpoints import (
    BackgroundWriter,
    Snapshot,
    load_snapshot,
    save_snapshot,
)
from sarforge_platform.train.job import Job, Reader, read_here
from sarforge_platform.train.logs import RunLog, join_segments
from sarforge_platform.train.replica import Replica

Record = dict[str, Any]
_SECONDS_BETWEEN_LOG_UPLOADS = {False: 5.0, True: 60.0}  # by whether the run is remote
logger = logging.getLogger(__name__)
__getattr__ = renamed(__name__)


@dataclass
class Progress:
    """How far the loop is. Another thread may read this to tell whether it has hung."""

    step: int = 0
    saved_step: int = 0
    """Of the last complete checkpoint. Only rank 0 keeps this up."""
    is_stepping: bool = False
    """False while the loop starts, probes or ends, all of which may be slow."""


@dataclass(frozen=True)
class WorkerContext:
    """What the loop needs from whatever started it."""

    device: torch.device
    report: Callable[[list[Record]], bool]
    """Called on rank 0 with each log interval's records. True asks the run to pause."""
    read: Reader = read_here
    is_preempted: Callable[[], bool] = lambda: False
    """Called on every worker at each log interval. The first True gets a checkpoint at once."""
    progress: Progress = field(default_factory=Progress)


class _Interval:
    """Running means of the steps since the last record."""

    def __init__(self) -> None:
        self._sums: dict[str, Tensor] = {}
        self._counts: Counter[str] = Counter()  # diagnostics may be missing from some steps
        self.steps, self.waited_s, self.began = 0, 0.0, time.perf_counter()
        self.bad_shards: set[str] = set()

    def add(self, scalars: dict[str, Tensor]) -> None:
        self._sums |= {name: self._sums.get(name, 0) + value for name, value in scalars.items()}
        self._counts.update(scalars.keys())
        self.steps += 1

    def record(self, batch: int) -> Record:
        """Every worker must call it. `bad_shards` then holds those of all workers."""
        each = [total / self._counts[name] for name, total in self._sums.items()]
        means = all_mean(torch.stack(each)).tolist()
        elapsed_s = time.perf_counter() - self.began
        waits, faults = zip(
            *all_gather_objects((self.waited_s / elapsed_s, self.bad_shards)), strict=True
        )
        self.bad_shards = set().union(*faults)
        return {
            **dict(zip(self._sums, means, strict=True)),
            "samples_per_s": self.steps * batch / elapsed_s,
            "data_wait_share": max(waits),
        }


class _Run:
    def __init__(self, job: Job, context: WorkerContext, writer: BackgroundWriter) -> None:
        self.job, self.context, self.writer, self.is_rank_zero = job, context, writer, rank() == 0
        method, snapshot = job.build_method(), load_snapshot(job.out)
        if snapshot is None and (initial := warm_start.initial_checkpoint(job)) is not None:
            warm_start.warm_start(
                method, warm_start.in_order_of(job, initial), job.recipe.train.init or ""
            )
        self.step = snapshot.step if snapshot else 0
        context.progress.step = context.progress.saved_step = self.step
        self.bad_shards = set(snapshot.bad_shards if snapshot else ())
        if len(set(all_gather_objects(self.step))) > 1:
            raise RuntimeError("the workers found different checkpoints")
        self.replica = Replica(
            method, job.recipe, job.steps, context.device, snapshot.state if snapshot else None
        )
        self.warned_of_collapse = self.saved_for_preemption = False
        self.saved_at = self.uploaded_at = time.perf_counter()
        self.log = RunLog(job.out, self.step) if self.is_rank_zero else None
        probe = job.recipe.probe
        self.probe = ValidationProbe(probe) if self.is_rank_zero and probe else None

    def train(self, batches: Iterator[tuple[Batch, set[str]]]) -> None:
        """To the last step, or until asked to pause."""
        interval, job, progress = _Interval(), self.job, self.context.progress
        while self.step < job.steps:
            asked_at = time.perf_counter()
            batch, replaced = next(batches)
            interval.waited_s += time.perf_counter() - asked_at
            interval.bad_shards |= replaced
            if self.step in (0, job.steps - 1):
                weights = self.replica.frozen_weights()
                if self.is_rank_zero:
                    outputs.write_previews(job, weights, map_tensors(batch, Tensor.cpu))
            interval.add(self.replica.train_step(batch, self.step))
            self.step += 1
            progress.step, progress.is_stepping = self.step, True
            if job.recipe.is_logged(self.step, job.steps):
                pause, save = self._log(interval)
                interval = _Interval()  # any wait for a checkpoint shows in the next one's speed
                if save:
                    self._save()
                if pause:
                    return

    def _is_due(self, every: int | None) -> bool:
        return self.step == self.job.steps or (every is not None and self.step % every == 0)

    def _log(self, interval: _Interval) -> tuple[bool, bool]:
        """All workers agree here on the figures, on whether to pause, and on whether to save."""
        config = self.job.recipe.train
        record = {"step": self.step, **interval.record(config.batch)}
        record["learning_rate"] = self.replica.optimiser.param_groups[0]["lr"]
        health.check_finite(record, self.step - interval.steps + 1)
        records = [record, *self._note_bad_shards(interval.bad_shards), *self._probe()]
        preempted = self.context.is_preempted() and not self.saved_for_preemption
        pause = save = False
        if self.log is not None:
            self._warn_of_collapse(record)
            for entry in records:
                self.log.write(entry)
            pause = self.context.report(records)
            if self.writer.is_idle():
                now, is_remote = time.perf_counter(), storage.is_remote(self.job.out)
                save = now - self.saved_at >= config.checkpoint_every_s
                if not save and now - self.uploaded_at > _SECONDS_BETWEEN_LOG_UPLOADS[is_remote]:
                    self._write(self.log, None)
        votes = zip(*all_gather_objects((pause, save, preempted)), strict=True)
        pause, save, preempted = map(any, votes)
        self.saved_for_preemption |= preempted
        return pause, pause or save or preempted or self._is_due(config.checkpoint_every)

    def _note_bad_shards(self, faults: set[str]) -> list[Record]:
        new = sorted(faults - self.bad_shards)
        self.bad_shards.update(new)
        if len(self.bad_shards) > (budget := self.job.recipe.data.max_bad_shards):
            listed = " ".join(sorted(self.bad_shards))
            raise DataError(f"More bad shards than data.max_bad_shards={budget} allows. {listed}")
        for fault in new if self.is_rank_zero else ():
            logger.warning("%s Another shard of its sensor stands in.", fault)
        return [{"step": self.step, "bad_shard": fault} for fault in new]

    def _warn_of_collapse(self, record: Record) -> None:
        signs = health.collapse_signs(record, self.job.steps)
        if signs and not self.warned_of_collapse:
            logger.warning(
                "The features may have collapsed at step %d: %s.", self.step, "; ".join(signs)
            )
        self.warned_of_collapse = bool(signs)

    def _probe(self) -> list[Record]:
        if self.job.recipe.probe is None or not self._is_due(self.job.recipe.probe.every):
            return []
        self.context.progress.is_stepping = False
        weights = self.replica.frozen_weights()
        if self.probe is None:
            return []
        info = outputs.model_info(self.job, self.replica.method, self.step)
        network = build_network(info.network)
        network.load_state_dict(weights)
        scores = self.probe.score(FrozenModel(network, info).to(self.context.device))
        finite = {f"probe/{name}": float(s) for name, s in scores.items() if math.isfinite(s)}
        return [{"step": self.step, **finite}]

    def _save(self) -> None:
        state = self.replica.state(keep=self.is_rank_zero)
        if self.log is not None:
            self._write(self.log, Snapshot(self.step, state, frozenset(self.bad_shards)))
            self.saved_at = time.perf_counter()

    def _write(self, log: RunLog, snapshot: Snapshot | None) -> None:
        """In the background. The log goes first, so that it never ends before a checkpoint."""
        files, self.uploaded_at = log.take_changes(), time.perf_counter()

        def write() -> None:
            for uri, content in files.items():
                storage.write_bytes(uri, content)
            if snapshot is not None:
                save_snapshot(self.job.out, snapshot, self.job.recipe.train.keep_checkpoints)
                self.context.progress.saved_step = snapshot.step

        self.writer.submit(write)


def train_worker(job: Job, host: WorkerContext) -> None:
    """Train from the last complete checkpoint. Every worker of the process group calls this."""
    with ExitStack() as cleanup:
        writer = cleanup.enter_context(closing(BackgroundWriter()))
        run = _Run(job, host, writer)
        if run.is_rank_zero and run.step > 0:
            logger.warning("Resuming from the checkpoint of step %d.", run.step)
        method = run.replica.method
        channels, paired = method.frozen().config.channels, method.pairs_channels
        arguments = channels, run.step, rank(), world_size(), host.read, paired
        if host.device.type == "cuda":
            batches = on_gpu(job.batches(*arguments, packed=True), host.device)
        else:
            batches = job.batches(*arguments)
        run.train(cleanup.enter_context(closing(batches)))
        host.progress.is_stepping = False
        writer.wait()
        if run.step == job.steps:
            weights = run.replica.frozen_weights()
            if run.is_rank_zero:
                join_segments(job.out)
                outputs.write_model(job, method, weights)

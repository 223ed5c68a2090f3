"""The training loop of one worker. It knows nothing of Ray, or of what a method computes."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from sarforge.core.distributed import all_mean, rank, world_size
from sarforge.data.batch import Batch
from sarforge.errors import DataError
from sarforge.models.frozen import FrozenModel
from sarforge.nets import build_network
from sarforge_eval.validation import ValidationProbe
from sarforge_platform.train import health, outputs, warm_start
from sarforge_platform.train.allocator import keep_freed_memory
from sarforge_platform.train.job import Job, Reader, read_here
from sarforge_platform.train.logs import RunLog
from sarforge_platform.train.replica import Replica
from sarforge_platform.train.snapshots import Snapshot, load_snapshot, save_snapshot

Record = dict[str, Any]
logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Host:
    """What the loop needs from whatever started it."""

    device: torch.device
    report: Callable[[list[Record]], bool]
    """Called on the first worker with each log interval's records. True asks the run to pause."""
    read: Reader = read_here
    is_preempted: Callable[[], bool] = lambda: False
    """Called on every worker at each log interval."""


def _from_all(value: Any) -> list[Any]:
    values = [value] * world_size()
    if world_size() > 1:
        dist.all_gather_object(values, value)
    return values


class _Interval:
    """Running means of the steps since the last record."""

    def __init__(self) -> None:
        self.sums: dict[str, Tensor] = {}
        self.steps, self.waited_s, self.began = 0, 0.0, time.perf_counter()

    def add(self, scalars: dict[str, Tensor]) -> None:
        self.sums = {name: self.sums.get(name, 0) + value for name, value in scalars.items()}
        self.steps += 1

    def record(self, batch: int) -> Record:
        means = (all_mean(torch.stack(list(self.sums.values()))) / self.steps).tolist()
        elapsed_s = time.perf_counter() - self.began
        return {
            **dict(zip(self.sums, means, strict=True)),
            "samples_per_s": self.steps * batch / elapsed_s,
            "data_wait_share": max(_from_all(self.waited_s / elapsed_s)),
        }


class _Run:
    def __init__(self, job: Job, host: Host, cleanup: ExitStack) -> None:
        self.job, self.host, self.leads = job, host, rank() == 0
        method, snapshot = job.build_method(), load_snapshot(job.out)
        if snapshot is None and (initial := warm_start.initial_checkpoint(job)) is not None:
            warm_start.warm_start(
                method, warm_start.in_order_of(job, initial), job.recipe.train.init or ""
            )
        self.step = snapshot.step if snapshot else 0
        self.bad_shards = set(snapshot.bad_shards if snapshot else ())
        if len(set(_from_all(self.step))) > 1:
            raise RuntimeError("the workers found different checkpoints")
        self.replica = Replica(
            method, job.recipe, job.steps, host.device, snapshot.state if snapshot else None
        )
        self.warned_of_collapse = self.saved_for_preemption = False
        self.log = (
            cleanup.enter_context(closing(RunLog(job.out, self.step))) if self.leads else None
        )
        self.probe = ValidationProbe(job.recipe.probe) if self.leads and job.recipe.probe else None

    def train(self, batches: Iterator[tuple[Batch, set[str]]]) -> None:
        """To the last step, or until asked to pause."""
        interval, faults = _Interval(), set()
        while self.step < self.job.steps:
            asked_at = time.perf_counter()
            batch, replaced = next(batches)
            interval.waited_s += time.perf_counter() - asked_at
            faults |= replaced
            if self.step in (0, self.job.steps - 1):
                weights = self.replica.frozen_weights()
                if self.leads:
                    outputs.write_previews(self.job, weights, batch)
            interval.add(self.replica.train_step(batch, self.step))
            self.step += 1
            if self._is_due(self.job.recipe.train.log_every) or self._saves() or self._probes():
                if self._take_stock(interval, faults):
                    return
                interval, faults = _Interval(), set()

    def _is_due(self, every: int) -> bool:
        return self.step % every == 0 or self.step == self.job.steps

    def _saves(self) -> bool:
        return self._is_due(self.job.recipe.train.checkpoint_every)

    def _probes(self) -> bool:
        return self.job.recipe.probe is not None and self._is_due(self.job.recipe.probe.every)

    def _take_stock(self, interval: _Interval, faults: set[str]) -> bool:
        """All workers agree here on the figures, on saving, and on whether to pause."""
        record = {"step": self.step, **interval.record(self.job.recipe.train.batch)}
        record["learning_rate"] = self.replica.optimiser.param_groups[0]["lr"]
        health.check_finite(record, self.step - interval.steps + 1)
        records = [record, *self._note_bad_shards(faults), *self._probe()]
        pause = False
        if self.log is not None:
            self._warn_of_collapse(record)
            for entry in records:
                self.log.write(entry)
            pause = self.host.report(records)
        preempted = self.host.is_preempted() and not self.saved_for_preemption
        pause, preempted = map(any, zip(*_from_all((pause, preempted)), strict=True))
        self.saved_for_preemption |= preempted
        if pause or preempted or self._saves():
            self._save()
        return pause

    def _note_bad_shards(self, faults: set[str]) -> list[Record]:
        new = sorted(set().union(*_from_all(faults)) - self.bad_shards)
        self.bad_shards.update(new)
        if len(self.bad_shards) > (budget := self.job.recipe.data.max_bad_shards):
            listed = " ".join(sorted(self.bad_shards))
            raise DataError(f"More bad shards than data.max_bad_shards={budget} allows. {listed}")
        for fault in new if self.leads else ():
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
        if not self._probes():
            return []
        weights = self.replica.frozen_weights()
        if self.probe is None:
            return []
        info = outputs.model_info(self.job, self.replica.method, self.step)
        network = build_network(info.network)
        network.load_state_dict(weights)
        scores = self.probe.score(FrozenModel(network, info).to(self.host.device))
        finite = {f"probe/{name}": float(s) for name, s in scores.items() if math.isfinite(s)}
        return [{"step": self.step, **finite}]

    def _save(self) -> None:
        state = self.replica.state()
        if self.log is not None:
            self.log.upload()  # first, so that the log never ends before the checkpoint
            snapshot = Snapshot(self.step, state, frozenset(self.bad_shards))
            save_snapshot(self.job.out, snapshot, self.job.recipe.train.keep_checkpoints)


def train_worker(job: Job, host: Host) -> None:
    """Train from the last complete checkpoint. Every worker of the process group calls this."""
    if host.device.type == "cpu":
        keep_freed_memory()
    with ExitStack() as cleanup:
        run = _Run(job, host, cleanup)
        if run.leads and run.step > 0:
            logger.warning("Resuming from the checkpoint of step %d.", run.step)
        method = run.replica.method
        channels, paired = method.frozen().config.channels, method.pairs_channels
        batches = job.batches(channels, run.step, rank(), world_size(), host.read, paired)
        run.train(cleanup.enter_context(closing(batches)))
        if run.step == job.steps:
            weights = run.replica.frozen_weights()
            if run.leads:
                outputs.write_model(job, method, weights)

"""`pretrain`: check a run, start it here or on Ray, and follow it to its end."""

import logging
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import torch

from sarforge import storage
from sarforge.core.progress import progress
from sarforge.errors import ClusterError, TrainingError
from sarforge.models.checkpoint import Checkpoint
from sarforge_eval.validation import ValidationProbe
from sarforge_platform.cpu import usable_cores
from sarforge_platform.ray.cluster import connect
from sarforge_platform.recipe import Recipe
from sarforge_platform.train import health, run_folder, warm_start
from sarforge_platform.train.failures import OUT_OF_MEMORY, Failure
from sarforge_platform.train.job import Job
from sarforge_platform.train.lease import Lease
from sarforge_platform.train.logs import read_metrics
from sarforge_platform.train.loop import Record, WorkerContext, train_worker
from sarforge_platform.train.replica import check_parallelism
from sarforge_platform.train.suitability import plan_warnings, recipe_warnings, warn_of_data
from sarforge_platform.train.teaching import with_teacher
from sarforge_platform.train.tracking.relay import check_installed, tracking

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class RunSummary:
    """Where a run stands when `pretrain` returns."""

    out: str
    """The URI of the run's folder."""
    model: str | None
    """URI of the frozen checkpoint; None if the run was paused before its end."""
    step: int
    """The last step that was logged."""
    steps: int
    """The number of steps in the whole run."""
    metrics: dict[str, Any]
    """The last value of each logged figure."""
    collapsed: bool
    """True if the last diagnostics suggest that the features have collapsed."""
    bad_shards: tuple[str, ...]
    """A line on each damaged shard that another stood in for."""


def summarise(out: storage.Uri) -> RunSummary:
    """How far the run in `out` has come, with its latest figures."""
    records, steps = read_metrics(out), run_folder.read_run(out).steps
    last: dict[str, Any] = {"step": 0} | {k: v for record in records for k, v in record.items()}
    last.pop("bad_shard", None)
    name = storage.redact(out)
    return RunSummary(
        out=name,
        model=storage.join(name, run_folder.MODEL) if run_folder.is_finished(out) else None,
        step=last["step"],
        steps=steps,
        metrics=last,
        collapsed=bool(health.collapse_signs(last, steps)),
        bad_shards=tuple(record["bad_shard"] for record in records if "bad_shard" in record),
    )


def _check(job: Job) -> Checkpoint | None:
    """Find mistakes before any worker starts. Returns the warm start, if there is one."""
    method, initial = job.build_method(), warm_start.initial_checkpoint(job)
    check_parallelism(method, job.recipe.cluster)
    warn_of_data(job)
    if initial is not None:
        warm_start.warm_start(
            method, warm_start.in_order_of(job, initial), job.recipe.train.init or ""
        )
    if job.recipe.probe is not None and job.recipe.cluster.workers > 0:
        ValidationProbe(job.recipe.probe)
    return initial


@contextmanager
def _interruption() -> Iterator[threading.Event]:
    """The first Ctrl-C or SIGTERM only sets the event, so the run can save. A second raises."""
    asked = threading.Event()

    def handle(*_: object) -> None:
        if asked.is_set():
            raise KeyboardInterrupt
        asked.set()
        logger.warning("Stopping after a checkpoint. Press Ctrl-C again to stop at once.")

    with ExitStack() as cleanup:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                cleanup.callback(
                    signal.signal, number, signal.signal(number, handle) or signal.SIG_DFL
                )
        yield asked


def _uses_this_machines_gpu(job: Job) -> bool:
    if job.recipe.cluster.gpus and not torch.cuda.is_available():
        raise ClusterError("cluster.gpus is true, and this machine has no GPU. Unset it.")
    return job.recipe.cluster.gpus is not False and torch.cuda.is_available()


def _train_here(job: Job, report: Callable[[list[Record]], bool]) -> None:
    on_gpu, threads = _uses_this_machines_gpu(job), torch.get_num_threads()
    torch.set_num_threads(job.recipe.cluster.cpus_per_worker or min(threads, usable_cores()))
    context = WorkerContext(torch.device("cuda" if on_gpu else "cpu"), report)
    try:
        train_worker(job, context)
    except Exception as error:
        Failure.of(error, context.progress.step, "the training process").record(job.out)
        if isinstance(error, torch.OutOfMemoryError):
            raise TrainingError(OUT_OF_MEMORY) from error
        raise
    finally:
        torch.set_num_threads(threads)


def _with_absolute_probe(recipe: Recipe) -> Recipe:
    """Workers have another working directory."""
    if recipe.probe is None:
        return recipe
    probe = recipe.probe.model_copy(update={"data": storage.absolute(recipe.probe.data)})
    return recipe.model_copy(update={"probe": probe})


def pretrain(
    recipe: Recipe,
    data: storage.Uri,
    out: storage.Uri,
    on_record: Callable[[Record], bool | None] | None = None,
) -> RunSummary:
    """Train `recipe` on the shard set `data`, or continue the same run if `out` holds it.

    `on_record` gets each line of metrics.jsonl. If it returns True the run saves a checkpoint and
    pauses; calling `pretrain` again continues it. Ctrl-C does the same, then raises.
    """
    return run_job(Job.open(_with_absolute_probe(recipe), data, out), on_record)


def run_job(job: Job, on_record: Callable[[Record], bool | None] | None = None) -> RunSummary:
    """`pretrain`, for a caller that has opened the job."""
    job = run_folder.as_started(job)
    recipe, out = job.recipe, job.out
    run_folder.check_out(job)
    check_installed(recipe.tracker)
    if run_folder.is_finished(job.out):
        with tracking(recipe, out):  # which sends whatever the tracker has missed
            return summarise(out)
    initial = _check(job)
    with ExitStack() as stack:
        train: Callable[[Job, Callable[[list[Record]], bool]], None] = _train_here
        if recipe.cluster.workers > 0:
            from sarforge_platform.train.ray.driver import train_on_ray
            from sarforge_platform.train.ray.placement import place

            stack.enter_context(connect(ray_data=False))
            placement = place(job)
            on_gpus = "GPU" in placement.resources

            def train(job: Job, report: Callable[[list[Record]], bool]) -> None:
                train_on_ray(job, placement, report)

        else:
            on_gpus = _uses_this_machines_gpu(job)
        job.check_batch()
        for warning in recipe_warnings(job.recipe) + plan_warnings(job, on_gpus):
            logger.warning("%s", warning)
        lease = stack.enter_context(Lease(job.out))
        run_folder.claim(job)
        if initial is not None:
            warm_start.keep_copy(job, initial)
        job = with_teacher(job, on_gpus)
        track = stack.enter_context(tracking(recipe, out))
        interrupted = stack.enter_context(_interruption())
        show = stack.enter_context(progress(recipe.method.name, job.steps))

        def report(records: list[Record]) -> bool:
            lease.check()
            track(records)
            pause = interrupted.is_set()
            for record in records:
                if "loss" in record:
                    show(
                        record["step"],
                        "loss {loss:.4f}  {samples_per_s:,.0f} samples/s".format(**record),
                    )
                pause |= bool(on_record and on_record(record))
            return pause

        train(job, report)
    if interrupted.is_set():
        logger.warning("The run is saved. Run the same command again to continue it.")
        raise KeyboardInterrupt
    return summarise(out)

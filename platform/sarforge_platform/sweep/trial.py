"""One trial: a training run that reports each of its probes."""

import math
from collections.abc import Callable
from dataclasses import replace
from threading import Event
from typing import Any

from sarforge import storage
from sarforge.errors import ClusterError, SarforgeError, StorageError, WorkersLostError
from sarforge_eval.ranking import Trial
from sarforge_platform.sweep.config import Sweep
from sarforge_platform.sweep.folder import trial_uri
from sarforge_platform.train.health import collapse_signs
from sarforge_platform.train.job import Job
from sarforge_platform.train.launch import run_job
from sarforge_platform.train.logs import read_metrics
from sarforge_platform.train.loop import Record


class _Follower:
    """Turns a run's records into the trial's state."""

    def __init__(self, trial: Trial, objective: str, report: Callable[[Trial], None]) -> None:
        self.trial, self._objective, self._report = trial, objective, report
        self._signs: list[str] = []

    def __call__(self, record: Record) -> bool:
        """True once the trial is not worth going on with."""
        trial = self.trial
        if "loss" in record:
            self._signs = collapse_signs(record, trial.steps)
        elif (
            "bad_shard" not in record and record["step"] > trial.step and trial.status == "running"
        ):
            trial.probes.append({name.removeprefix("probe/"): v for name, v in record.items()})
            if self._signs:
                trial.status, trial.message = "collapsed", "; ".join(self._signs)
            elif trial.score(self._objective) is None:
                trial.status, trial.message = "failed", f"{self._objective} is not finite."
            elif trial.step < trial.steps:
                self._report(trial)
        return trial.status != "running"


def run_trial(
    sweep: Sweep, trial: Trial, data: str, out: str, report: Callable[[Trial], None], stop: Event
) -> Trial:
    """Returns the trial as it ended. `report` gets it after each probe but the last.

    Setting `stop` pauses the run, and the trial is then returned as still running.
    """
    storage.expect_outages()
    trial = Trial(number=trial.number, values=trial.values)
    run, follower = trial_uri(out, trial.number), _Follower(trial, sweep.objective, report)
    try:
        recipe = sweep.recipe(trial.values)
        job = Job.open(recipe, data, run)
        trial.steps = job.steps
        # Trials share nodes, so none may take all of a node's cores.
        changes: dict[str, Any] = {
            "probe.every": math.ceil(trial.steps / sweep.config.probes),
            "cluster.cpus_per_worker": recipe.cluster.cpus_per_worker or 1,
        }
        if (tracker := recipe.tracker) is not None:
            name = tracker.run or storage.redact(out).rstrip("/").rpartition("/")[2]
            changes["tracker.run"] = f"{name}/{trial.number:04}"
            changes["tracker.group"] = tracker.group or name
        if not any(map(follower, read_metrics(run))):
            job = replace(job, recipe=sweep.recipe(trial.values | changes))
            run_job(job, lambda record: follower(record) or stop.is_set())
    except (ClusterError, StorageError, WorkersLostError) as error:
        trial.status, trial.message = "lost", str(error)
    except SarforgeError as error:
        trial.status, trial.message = "failed", str(error)
    if trial.status == "running" and trial.step == trial.steps:
        trial.status = "finished"
    return trial

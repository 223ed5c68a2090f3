"""`run_sweep`: check a sweep, run the trials that remain, and name the winner."""

import logging

from sarforge import storage
from sarforge.core.progress import progress
from sarforge.errors import TrainingError
from sarforge_eval.ranking import Ranking, Trial
from sarforge_eval.validation import ValidationProbe
from sarforge_platform.cpu import usable_cores
from sarforge_platform.ray.cluster import connect, is_embedded, seems_to_grow
from sarforge_platform.sweep import folder
from sarforge_platform.sweep.config import Sweep
from sarforge_platform.train.job import Job
from sarforge_platform.train.lease import Lease
from sarforge_platform.train.taught import teacher_config
from sarforge_platform.train.teaching import with_teacher
from sarforge_platform.train.tracking.relay import check_installed

_TRIALS_ON_A_GROWING_CLUSTER = 4
logger = logging.getLogger(__name__)


def trials_at_once(sweep: Sweep, job: Job) -> int:
    """As many as fit now, and several on a cluster that grows for those that wait."""
    import ray

    from sarforge_platform.train.ray.placement import place

    placement, now = place(job), ray.cluster_resources()
    limits = {name: min(limit, now.get(name, 0)) for name, limit in placement.limits.items()}
    if is_embedded():
        limits["CPU"] = min(limits["CPU"], usable_cores())  # it declares more than it has
    workers = job.recipe.cluster.worker_counts[-1]
    fitting = min(
        int(limits[name] // (each * workers)) for name, each in placement.resources.items()
    )
    if placement.labels is None and seems_to_grow():
        return sweep.config.concurrency or max(fitting, _TRIALS_ON_A_GROWING_CLUSTER)
    return max(1, min(fitting, sweep.config.concurrency or fitting))


def _store_teachers_maps(job: Job) -> None:
    """Once, so that the first trials do not all compute the same."""
    from sarforge_platform.train.ray.placement import place

    if (teacher := teacher_config(job.recipe)) and not teacher.online:
        with_teacher(job, "GPU" in place(job).resources)


def _run_remaining(sweep: Sweep, job: Job, trials: dict[int, Trial], remaining: list[int]) -> None:
    from sarforge_platform.sweep.on_tune import run_on_tune

    for number in remaining:
        if number in trials:
            trials[number].status = "running"
    with (
        connect(ray_data=False),
        Lease(job.out) as lease,
        progress("trials", sweep.config.count) as show,
    ):
        concurrency = trials_at_once(sweep, job)
        folder.claim(sweep, job)
        _store_teachers_maps(job)
        shown = None

        def on_change() -> None:
            nonlocal shown
            lease.check()
            state = (
                sum(t.status != "running" for t in trials.values()),
                sum(t.step for t in trials.values()),
            )
            if state != shown:
                shown = state
                show(state[0], f"{state[1]:,} steps probed, {concurrency} at once")

        run_on_tune(sweep, job.data, job.out, trials, remaining, concurrency, on_change)
    if any(number not in trials or trials[number].status == "running" for number in remaining):
        logger.warning("The sweep is saved. Run the same command again to continue it.")
        raise KeyboardInterrupt


def run_sweep(sweep: Sweep, data: storage.Uri, out: storage.Uri) -> Ranking:
    """Continues the sweep that `out` holds, if any. `out` then gets best.yaml and model/."""
    sweep = folder.as_started(sweep, out)
    job = Job.open(sweep.recipe({}), data, out)
    trials = {} if folder.check_out(sweep, job) else folder.read_trials(job.out)
    remaining = [
        number
        for number in range(max([sweep.config.count, *(number + 1 for number in trials)]))
        if number not in trials or trials[number].status in ("running", "lost")
    ]
    if remaining:
        assert job.recipe.probe is not None
        check_installed(job.recipe.tracker)
        ValidationProbe(job.recipe.probe)  # so that bad validation data fails once, and now
        _run_remaining(sweep, job, trials, remaining)
    ranking = Ranking.of(list(trials.values()), sweep.objective, sweep.higher_is_better)
    folder.write_outcome(job.out, sweep, ranking)
    if ranking.best is None:
        first = ranking.trials[0]
        raise TrainingError(
            f"{storage.redact(out)}: no trial finished. "
            f"Trial {first.number} is {first.status}: {first.message}"
        )
    return ranking

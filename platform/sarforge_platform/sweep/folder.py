"""A sweep's folder. It holds all of the sweep's state, as JSON; each trial is an ordinary run."""

import logging

from sarforge import storage
from sarforge.core.records import parse_record
from sarforge.errors import ConfigError
from sarforge.models.checkpoint import CONFIG, read_checkpoint, write_checkpoint
from sarforge_eval.ranking import FORMAT_VERSION, RANKING, Ranking, Trial
from sarforge_platform.recipe import Recipe
from sarforge_platform.sweep.config import Sweep, SweepConfig
from sarforge_platform.train import resume, run_info
from sarforge_platform.train.initial import with_public_stem
from sarforge_platform.train.job import Job
from sarforge_platform.train.run_folder import MODEL, has_weights, is_finished

SWEEP, TRIALS, TRIAL, BEST_RECIPE = "sweep.json", "trials", "trial.json", "best.yaml"
_FREE_KEYS = (*resume.FREE_KEYS, "sweep.trials", "sweep.concurrency")
logger = logging.getLogger(__name__)


class _SweepInfo(run_info.SavedSettings):
    """Its version follows that of runs, since it says how `recipe` is read."""

    sweep: SweepConfig


def trial_uri(out: str, number: int) -> str:
    """The folder of a trial's run."""
    return storage.join(out, TRIALS, f"{number:04}")


def _read(out: storage.Uri) -> _SweepInfo:
    content = storage.read_bytes(uri := storage.join(out, SWEEP))
    return parse_record(_SweepInfo, content, uri, run_info.FORMAT_VERSION, ConfigError)


def _compare(sweep: Sweep, recipe: Recipe, out: storage.Uri) -> resume.Comparison:
    earlier, origin = _read(out), storage.redact(storage.join(out, SWEEP))
    sweeps = {"sweep": earlier.sweep.model_dump()}, {"sweep": sweep.config.model_dump()}
    return resume.compare(earlier, recipe, sweep.request, origin, _FREE_KEYS, sweeps)


def as_started(sweep: Sweep, out: storage.Uri) -> Sweep:
    """`sweep`, with the settings that its trials began with, if they have begun."""
    storage.check_reachable(out)
    if not storage.exists(storage.join(out, SWEEP)):
        return sweep
    comparison = _compare(sweep, with_public_stem(sweep.recipe({}), out), out)
    if comparison.conflicts or not comparison.kept:
        return sweep
    comparison.warn(storage.redact(out))
    values = dict(comparison.settings)
    return Sweep.of(SweepConfig.model_validate(values.pop("sweep")), values, sweep.origin)


def _came_to_nothing(out: str) -> bool:
    trials = read_trials(out).values()
    return bool(trials) and not any(
        trial.probes or has_weights(trial_uri(out, trial.number)) for trial in trials
    )


def check_out(sweep: Sweep, job: Job) -> list[str]:
    """Raise unless `job.out` is unused or holds this same sweep, perhaps with fewer trials.

    Another sweep whose trials have saved nothing may be replaced. Returns how that one differs.
    """
    storage.check_reachable(job.out)
    name = storage.redact(job.out)
    if not storage.exists(storage.join(job.out, SWEEP)):
        if run_info.has_begun(job.out) or is_finished(job.out):
            raise ConfigError(f"{name}: holds a run or a model. Choose another --out.")
        return []
    conflicts = _compare(sweep, job.recipe, job.out).conflicts
    if _read(job.out).data_digest != job.manifest.digest():
        conflicts.insert(0, "its data had other content")
    if conflicts and not _came_to_nothing(job.out):
        raise ConfigError(
            f"{name}: holds a different sweep ({'; '.join(conflicts[:3])}). Choose another --out."
        )
    return conflicts[:3]


def claim(sweep: Sweep, job: Job) -> None:
    """Record the sweep in its folder. The caller holds the folder's lease."""
    recipe, uri = job.recipe.resolved(), storage.join(job.out, SWEEP)
    info = _SweepInfo(
        sweep=sweep.config,
        recipe=recipe,
        request=resume.saved_request(sweep.request, recipe | {"sweep": sweep.config.model_dump()}),
        data_digest=job.manifest.digest(),
    )
    content = info.model_dump_json(indent=2).encode()
    if not storage.create(uri, content) and (conflicts := check_out(sweep, job)):
        logger.warning("Replacing a sweep that saved no checkpoint (%s).", "; ".join(conflicts))
        storage.write_bytes(uri, content)
        for name in (TRIALS, RANKING):
            storage.remove(storage.join(job.out, name))


def write_trial(out: str, trial: Trial) -> None:
    """Save a trial's record in its folder."""
    storage.write_bytes(
        storage.join(trial_uri(out, trial.number), TRIAL), trial.model_dump_json(indent=2).encode()
    )


def read_trials(out: str) -> dict[int, Trial]:
    """Each saved trial, by its number."""
    uris = (
        storage.join(out, TRIALS, name, TRIAL)
        for name in storage.list_names(storage.join(out, TRIALS))
    )
    trials = (
        parse_record(Trial, storage.read_bytes(u), u, FORMAT_VERSION, ConfigError)
        for u in uris
        if storage.exists(u)
    )
    return {trial.number: trial for trial in trials}


def write_outcome(out: str, sweep: Sweep, ranking: Ranking) -> None:
    """The ranking, and the winner's recipe and model, which makes the folder a model reference."""
    storage.write_bytes(storage.join(out, RANKING), ranking.model_dump_json(indent=2).encode())
    if ranking.best is not None:
        storage.write_bytes(
            storage.join(out, BEST_RECIPE), sweep.recipe(ranking.best.values).to_yaml().encode()
        )
        winner = read_checkpoint(storage.join(trial_uri(out, ranking.best.number), MODEL))
        storage.remove(storage.join(out, MODEL, CONFIG))  # an earlier winner is never half replaced
        write_checkpoint(storage.join(out, MODEL), winner)

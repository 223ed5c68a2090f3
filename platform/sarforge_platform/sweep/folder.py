"""A sweep's folder. It holds all of the sweep's state, as JSON; each trial is an ordinary run."""

from dataclasses import replace
from typing import Any

from pydantic import BaseModel

from sarforge import storage
from sarforge.core.records import parse_record
from sarforge.core.settings import merge
from sarforge.errors import ConfigError
from sarforge.models.checkpoint import CONFIG, read_checkpoint, write_checkpoint
from sarforge_eval.ranking import FORMAT_VERSION, RANKING, Ranking, Trial
from sarforge_platform.sweep.config import Range, Sweep, SweepConfig
from sarforge_platform.train import run_folder
from sarforge_platform.train.job import Job
from sarforge_platform.train.run_folder import MODEL, RUN, differences, is_finished, recipe_changes

SWEEP, TRIALS, TRIAL, BEST_RECIPE = "sweep.json", "trials", "trial.json", "best.yaml"
_FREE_KEYS = ("trials", "concurrency")
_WIDENED_KEY = "method.lambda_despeckle"
_RANGE_TODAY, _RANGE_IN_VERSION_1 = (Range(low=0.1, high=high, log=True) for high in (100, 10))


class _SweepInfo(BaseModel):
    format_version: int = run_folder.FORMAT_VERSION
    """Follows that of runs, since it says how `recipe` is read."""
    sweep: SweepConfig
    recipe: dict[str, Any]
    data_digest: str


def trial_uri(out: str, number: int) -> str:
    return storage.join(out, TRIALS, f"{number:04}")


def _read(uri: str) -> _SweepInfo:
    content = storage.read_bytes(uri)
    return parse_record(_SweepInfo, content, uri, run_folder.FORMAT_VERSION, ConfigError)


def as_started(sweep: Sweep, out: storage.Uri) -> Sweep:
    """`sweep`, with the settings that its trials began with if an earlier release began them."""
    storage.check_reachable(out)
    if not storage.exists(uri := storage.join(out, SWEEP)):
        return sweep
    earlier = _read(uri)
    changes = run_folder.settings_as_started(
        earlier.recipe, earlier.format_version, sweep.recipe({})
    )
    space = dict(sweep.config.space)
    ranges = space.get(_WIDENED_KEY), earlier.sweep.space.get(_WIDENED_KEY)
    if earlier.format_version == 1 and ranges == (_RANGE_TODAY, _RANGE_IN_VERSION_1):
        space[_WIDENED_KEY] = _RANGE_IN_VERSION_1
    config = sweep.config.model_copy(update={"space": space})
    return replace(sweep, config=config, values=merge(sweep.values, changes))


def check_out(sweep: Sweep, job: Job) -> None:
    """Raise unless `job.out` is unused or holds this same sweep, perhaps with fewer trials."""
    storage.check_reachable(job.out)
    uri, name = storage.join(job.out, SWEEP), storage.redact(job.out)
    if not storage.exists(uri):
        if storage.exists(storage.join(job.out, RUN)) or is_finished(job.out):
            raise ConfigError(f"{name}: holds a run or a model. Choose another --out.")
        return
    earlier = _read(uri)
    changes = differences(earlier.sweep.model_dump(), sweep.config.model_dump(), _FREE_KEYS)
    changes += recipe_changes(
        run_folder.upgraded(earlier.recipe, earlier.format_version),
        job.recipe,
        uri,
        compare_probes=True,
    )
    if earlier.data_digest != job.manifest.digest():
        changes.insert(0, "its data had other content")
    if changes:
        raise ConfigError(
            f"{name}: holds a different sweep ({'; '.join(changes[:3])}). Choose another --out."
        )


def claim(sweep: Sweep, job: Job) -> None:
    info = _SweepInfo(
        sweep=sweep.config, recipe=job.recipe.resolved(), data_digest=job.manifest.digest()
    )
    if not storage.create(storage.join(job.out, SWEEP), info.model_dump_json(indent=2).encode()):
        check_out(sweep, job)


def write_trial(out: str, trial: Trial) -> None:
    storage.write_bytes(
        storage.join(trial_uri(out, trial.number), TRIAL), trial.model_dump_json(indent=2).encode()
    )


def read_trials(out: str) -> dict[int, Trial]:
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

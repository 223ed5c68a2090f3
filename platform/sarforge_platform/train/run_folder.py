"""A run's folder: claiming it, and refusing to continue a run that is not this one."""

import logging
from dataclasses import replace

from sarforge import storage
from sarforge.core.metrics_log import METRICS, SEGMENTS
from sarforge.errors import ConfigError
from sarforge.models.checkpoint import CONFIG
from sarforge_platform.recipe import parse_recipe
from sarforge_platform.train import checkpoints, initial, resume
from sarforge_platform.train.job import Job
from sarforge_platform.train.logs import TENSORBOARD
from sarforge_platform.train.run_info import FORMAT_VERSION as FORMAT_VERSION
from sarforge_platform.train.run_info import RUN as RUN
from sarforge_platform.train.run_info import RunInfo as RunInfo
from sarforge_platform.train.run_info import has_begun
from sarforge_platform.train.run_info import read_run as read_run

RECIPE, MODEL, PREVIEWS, TRACKER = "recipe.yaml", "model", "previews.npz", "tracker.json"
_LEFT_BY_A_START = (
    METRICS, SEGMENTS, TENSORBOARD, PREVIEWS, TRACKER, checkpoints.FOLDER, initial.FOLDER
)  # fmt: skip
logger = logging.getLogger(__name__)


def is_finished(out: storage.Uri) -> bool:
    """Whether the run has its frozen checkpoint."""
    return storage.exists(storage.join(out, MODEL, CONFIG))


def has_weights(out: storage.Uri) -> bool:
    """Whether the run has saved a checkpoint or its model. Until then it may be replaced."""
    return is_finished(out) or bool(checkpoints.complete_steps(str(out)))


def _compare(job: Job) -> resume.Comparison:
    earlier, origin = read_run(job.out), storage.redact(storage.join(job.out, RUN))
    free = (*resume.FREE_KEYS, "probe")
    comparison = resume.compare(earlier, job.recipe, job.recipe.request, origin, free)
    if earlier.data_digest != job.manifest.digest():
        comparison.conflicts.insert(0, f"its data, from {earlier.data}, had other content")
    return comparison


def as_started(job: Job) -> Job:
    """`job` with the settings and the order of samples that its run began with, if it has begun."""
    storage.check_reachable(job.out)
    if not has_begun(job.out) or (comparison := _compare(job)).conflicts:
        return job
    comparison.warn(storage.redact(job.out))
    recipe = parse_recipe(comparison.settings, "recipe") if comparison.kept else job.recipe
    return replace(job, recipe=recipe, plan_version=read_run(job.out).plan_version)


def check_out(job: Job) -> list[str]:
    """Raise unless `job.out` is unused, or holds this same run, or one that has saved nothing.

    Returns how that last kind differs from this run.
    """
    storage.check_reachable(job.out)
    name = storage.redact(job.out)
    if not has_begun(job.out):
        if is_finished(job.out):
            raise ConfigError(f"{name}: already holds a model. Choose another --out.")
        return []
    if (conflicts := _compare(job).conflicts[:3]) and has_weights(job.out):
        raise ConfigError(
            f"{name}: holds a different run ({'; '.join(conflicts)}). Choose another --out; "
            f"train.init=RUN starts from a finished run's weights. To continue that run, name "
            f"its {RECIPE} as the recipe."
        )
    return conflicts


def claim(job: Job) -> None:
    """Record the run in its folder. The caller holds the folder's lease."""
    settings, uri = job.recipe.resolved(), storage.join(job.out, RUN)
    info = RunInfo(
        recipe=settings,
        request=resume.saved_request(job.recipe.request, settings),
        data=storage.redact(job.data),
        data_digest=job.manifest.digest(),
        steps=job.steps,
        plan_version=job.plan_version,
    )
    content = info.model_dump_json(indent=2).encode()
    if not storage.create(uri, content) and (conflicts := check_out(job)):
        logger.warning("Replacing a run that saved no checkpoint (%s).", "; ".join(conflicts))
        for name in _LEFT_BY_A_START:
            storage.remove(storage.join(job.out, name))
        storage.write_bytes(uri, content)
    storage.write_bytes(storage.join(job.out, RECIPE), job.recipe.to_yaml().encode())

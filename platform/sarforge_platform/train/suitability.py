"""Warnings about a run that can go ahead, but not as its user may expect."""

import logging
import math

from sarforge.methods.safe import SafeConfig
from sarforge_platform.recipe import Recipe
from sarforge_platform.stream.mix import sample_shapes
from sarforge_platform.train.job import Job
from sarforge_platform.train.taught import teacher_config

# With fewer pixels in a pass, a GPU spends its time on launches and collectives.
_FEWEST_PIXELS_FOR_A_GPU = 64 * 100**2
_MOST_STEPS = 5_000_000
MOST_REPEATS = 1000
logger = logging.getLogger(__name__)


def _filled_share(shapes: dict[tuple[int, int], int], patch: int) -> float:
    """The mean share of a patch that holds pixels, from the count of each shape."""
    filled = sum(n * min(rows, patch) * min(cols, patch) for (rows, cols), n in shapes.items())
    return filled / (patch**2 * sum(shapes.values())) if shapes else 1.0


def warn_of_data(job: Job) -> None:
    """Of patches that are mostly padding, and of flips that break the radar's geometry."""
    patch = job.recipe.data.patch
    for name, sensor in job.sensors.items():
        if (share := _filled_share(sample_shapes(sensor), patch)) < 0.5:
            logger.warning(
                "%.0f%% of a %d² patch of sensor '%s' is padding, since its samples are smaller. "
                "Lower data.patch, or ingest with a larger --tile.",
                *(100 * (1 - share), patch, name),
            )
    flip = getattr(getattr(job.recipe.method, "views", None), "flip", "none")
    if flip == "azimuth" and (unknown := [n for n, axis in job.range_axes.items() if not axis]):
        logger.warning(
            "No range axis is recorded for %s, so those samples are not flipped. "
            "Give data.range_axis=rows or cols, or ingest with --range-axis.",
            ", ".join(unknown),
        )
    if along := [n for n, axis in job.range_axes.items() if axis and flip in (axis, "both")]:
        logger.warning(
            "method.views.flip=%s mirrors %s along range, which swaps shadow and layover. "
            "A new run should use azimuth.",
            *(flip, ", ".join(along)),
        )


def recipe_warnings(recipe: Recipe) -> list[str]:
    """Of a method that is known to learn little as it is set up."""
    method = recipe.method
    if not isinstance(method, SafeConfig) or method.lambda_contrast or method.dense:
        return []
    if getattr(method.network, "whitening", None) is not None:
        return []
    return [
        "With SAFE's own loss alone, the embedding uses only a few directions. At CPU size it "
        "only ties with PCA. Use safe-whitened for this method, or safe-distill for features."
    ]


def sensor_epochs(job: Job) -> dict[str, float]:
    """How often the run draws each sensor's samples, or those of its more often drawn part."""
    drawn, epochs = job.samples_drawn, dict.fromkeys(job.sensors, 0.0)
    for source in job.plan.sources:
        epochs[source.sensor] = max(epochs[source.sensor], source.share * drawn / source.samples)
    return epochs


def _repeat_warnings(job: Job) -> list[str]:
    repeated = {name: n for name, n in sensor_epochs(job).items() if round(n) > MOST_REPEATS}
    if (teacher := teacher_config(job.recipe)) and not teacher.online:
        share = sum(source.share for source in job.plan.sources if source.sensor not in job.looks)
        if (repeats := share * job.samples_drawn / teacher.patches) > MOST_REPEATS:
            return [
                f"The run draws each of its stored patches {repeats:,.0f} times, and may learn "
                "them by heart. Raise method.teacher.patches, or set method.teacher.online=true."
            ]
    if not repeated:
        return []
    listed = ", ".join(f"'{name}' {epochs:,.0f} times" for name, epochs in repeated.items())
    is_too_little = job.samples_drawn > MOST_REPEATS * job.plan.samples
    key = "data.weights" if job.recipe.data.weights else "data.max_repeats"
    fix = "shorten the run" if is_too_little else f"lower its share with {key}"
    return [
        f"The run draws each sample of {listed}, and may learn them by heart. Add data, or {fix}."
    ]


def plan_warnings(job: Job, on_gpus: bool) -> list[str]:
    """What is allowed, but is unlikely to be what the user wants."""
    train, data = job.recipe.train, job.recipe.data
    passes, warnings = job.recipe.cluster.worker_counts[-1] * train.accumulate, []
    enough = math.ceil(_FEWEST_PIXELS_FOR_A_GPU / data.patch**2)
    if on_gpus and train.batch // passes < enough:
        warnings.append(
            f"Each GPU gets only {train.batch // passes} samples at a time, and will mostly be "
            f"idle. Raise train.batch to {enough * passes} or more."
        )
    if job.steps > _MOST_STEPS:
        warnings.append(
            f"The run has {job.steps:,} steps, which take {job.steps * 0.05 / 86400:,.0f} days "
            "even at 20 a second. Set train.steps."
        )
    else:
        warnings += _repeat_warnings(job)
    drawn, sources = job.samples_drawn, job.plan.sources
    read = sum(min(s.samples, s.share * drawn / s.patches_per_tile) for s in sources)
    if job.plan.patches_per_tile > 1 and round(read) < job.plan.samples:
        key = "tile_coverage" if data.tile_coverage else "patches_per_tile"
        warnings.append(
            f"With data.{key}={getattr(data, key):g}, the run reads only "
            f"{read / job.plan.samples:.1%} of the data. Lower it to see more, if storage keeps up."
        )
    return warnings

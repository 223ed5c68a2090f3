"""Warnings about a run that can go ahead, but not as its user may expect."""

import logging
import math

from sarforge_platform.train.job import Job

# With fewer pixels in a pass, a GPU spends its time on launches and collectives.
_FEWEST_PIXELS_FOR_A_GPU = 64 * 100**2
_MOST_STEPS = 5_000_000
logger = logging.getLogger(__name__)


def _filled_share(shapes: dict[str, int], patch: int) -> float:
    """The mean share of a patch that holds pixels, from the count of each "ROWS×COLS"."""
    filled = 0
    for shape, count in shapes.items():
        rows, cols = (min(int(side), patch) for side in shape.split("×"))
        filled += count * rows * cols
    return filled / (patch**2 * sum(shapes.values())) if shapes else 1.0


def warn_of_data(job: Job) -> None:
    patch = job.recipe.data.patch
    for name, sensor in job.sensors.items():
        if (share := _filled_share(sensor.statistics.get("shapes", {}), patch)) < 0.5:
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
    share_read = job.steps * train.batch / job.plan.samples / data.patches_per_tile
    if data.patches_per_tile > 1 and share_read < 1:
        warnings.append(
            f"With data.patches_per_tile={data.patches_per_tile}, the run reads only "
            f"{share_read:.1%} of the data. Lower it to see more, if storage keeps up."
        )
    return warnings

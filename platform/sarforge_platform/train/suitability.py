"""Warnings about data that a recipe can train on, but not as its user may expect."""

import logging

from sarforge_platform.train.job import Job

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

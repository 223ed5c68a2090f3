"""Signs that a run is badly planned, or has gone wrong."""

import math
from collections.abc import Mapping
from typing import Any

from sarforge.errors import TrainingError
from sarforge_platform.train.job import Job

# Below these a representation has all but stopped telling samples apart.
_COLLAPSED_BELOW = {"prototype_use": 0.05, "effective_rank": 1.3}
# Untrained features are alike, so the start of a run looks collapsed.
_GRACE = 0.2
# With fewer pixels in a pass, a GPU spends its time on launches and collectives.
_FEWEST_PIXELS_FOR_A_GPU = 64 * 100**2
_MOST_STEPS = 5_000_000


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


def check_finite(record: Mapping[str, float], first_step: int) -> None:
    watched = (name for name in record if name.startswith(("loss", "gradient_norm")))
    if bad := [name for name in watched if not math.isfinite(record[name])]:
        raise TrainingError(
            f"Non-finite {', '.join(bad)} in steps {first_step} to {record['step']}. No checkpoint "
            "holds those steps. Try a lower optimiser.learning_rate, with another --out."
        )


def collapse_signs(record: Mapping[str, Any], steps: int) -> list[str]:
    if record["step"] < _GRACE * steps:
        return []
    return [
        f"{name} is {record[name]:.2g}, below {floor:g}"
        for name, floor in _COLLAPSED_BELOW.items()
        if record.get(name, floor) < floor
    ]

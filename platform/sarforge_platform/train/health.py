"""Signs that a run has gone wrong."""

import math
from collections.abc import Mapping
from typing import Any

from sarforge.errors import TrainingError

# Below these a representation has all but stopped telling samples apart.
_COLLAPSED_BELOW = {"prototype_use": 0.05, "effective_rank": 1.3}
# Untrained features are alike, so the start of a run looks collapsed.
_GRACE = 0.2


def check_finite(record: Mapping[str, float], first_step: int) -> None:
    """Raise a `TrainingError` if a loss or the gradient's norm is not finite."""
    watched = (name for name in record if name.startswith(("loss", "gradient_norm")))
    if bad := [name for name in watched if not math.isfinite(record[name])]:
        raise TrainingError(
            f"Non-finite {', '.join(bad)} in steps {first_step} to {record['step']}. No checkpoint "
            "holds those steps. Try a lower optimiser.learning_rate, with another --out if "
            "the run has saved a checkpoint."
        )


def collapse_signs(record: Mapping[str, Any], steps: int) -> list[str]:
    """A phrase for each diagnostic that is under its floor. Early steps give none."""
    if record["step"] < _GRACE * steps:
        return []
    return [
        f"{name} is {record[name]:.2g}, below {floor:g}"
        for name, floor in _COLLAPSED_BELOW.items()
        if record.get(name, floor) < floor
    ]

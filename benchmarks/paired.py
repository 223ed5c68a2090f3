"""Tables of differences between runs that share a seed."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import stats

from benchmarks.runner import Scores
from sarforge_platform.cli.output import table


def paired_difference(values: Sequence[float], controls: Sequence[float], digits: int = 3) -> str:
    """The mean difference between runs of the same seed, and its 95% interval by Student's t."""
    differences = np.subtract(values, controls)
    text = f"{differences.mean():+.{digits}f}"
    if len(differences) < 2:
        return text
    half = stats.t.ppf(0.975, len(differences) - 1) * stats.sem(differences)
    low, high = differences.mean() - half, differences.mean() + half
    return f"{text} ({low:+.{digits}f} to {high:+.{digits}f})"


def paired_table(
    title: str,
    arms: Mapping[str, Sequence[Scores]],
    metrics: Sequence[str],
    controls: Sequence[str],
    digits: int = 3,
) -> str:
    """Each arm's mean over its seeds, then its difference from each of the `controls`."""

    def cell(arm: str, metric: str, control: str | None) -> str:
        values, others = ([s.get(metric) for s in arms[name]] for name in (arm, control or arm))
        if arm == control or None in values + others:
            return ""
        return (
            paired_difference(values, others, digits)
            if control
            else f"{np.mean(values):.{digits}f}"
        )

    tables = []
    for control in (None, *(name for name in controls if name in arms)):
        shown = [*metrics] if control else [*metrics, "cpu_s"]
        rows = [(arm, *(cell(arm, m, control) for m in shown)) for arm in arms if arm != control]
        tables.append(table((f"Less '{control}'" if control else title, *shown), rows))
    return "\n\n".join(tables)

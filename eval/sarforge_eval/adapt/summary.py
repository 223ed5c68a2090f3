"""What the terminal and the report say of an adapted model."""

from typing import Any

import numpy as np

from sarforge_eval.results import Result
from sarforge_eval.tables import Table, number, side_by_side

METRICS = {
    "chips": ("top1", "f1_macro"),
    "masks": ("f1", "iou", "accuracy"),
    "heights": ("log_rmse", "rmse"),
    "boxes": ("ap50", "ap50_95", "precision", "recall"),
}
"""The scores that are shown for each task. `Result.probe` holds the task."""
_DECIDING = {"heights": "rmse", "masks": "iou"}


def score_table(result: Result) -> Table:
    """The head beside its controls."""
    metrics, named = METRICS[result.probe], side_by_side([result])
    rows = [[name, *(number(metric, row.get(metric)) for metric in metrics)] for name, row in named]
    return ["held out", *metrics], rows


def scene_table(result: Result, most: int | None = None) -> Table:
    """The head on each held-out scene, or on the `most` worst. It may have no rows."""
    if not (scenes := result.details.get("scenes")):
        return [], []
    metrics, deciding = METRICS[result.probe], _DECIDING[result.probe]
    sign = -1 if result.probe == "heights" else 1
    has_control = "statistics" in scenes[0]
    keys = [*metrics, *["statistics"] * has_control]

    def rank(scene: dict[str, Any]) -> float:
        return np.inf if scene[deciding] is None else sign * scene[deciding]

    rows = [
        [scene["scene"], *(number(key, scene[key]) for key in keys), f"{scene['unfamiliar']:.1%}"]
        for scene in sorted(scenes, key=rank)[:most]
    ]
    header = ["scene", *metrics, *[f"statistics' {deciding}"] * has_control, "unfamiliar"]
    return header, rows


def trial_table(choice: dict[str, Any]) -> Table:
    """Each candidate's cross-validated scores, from one of a result's `details`."""
    keys = [key for key in ("score", "disturbed_score") if key in choice["trials"][0]]
    rows = [[trial["head"], *(number(k, trial[k]) for k in keys)] for trial in choice["trials"]]
    return ["candidate", "as labelled", "in other weather"][: 1 + len(keys)], rows


def remarks(result: Result) -> list[str]:
    """What a reader of the tables must know."""
    task, lines, named = result.probe, [], side_by_side([result])
    if task == "masks" and len(result.classes) == 2:
        lines.append(f"f1 and iou are those of the class '{result.classes[1]}'.")
    metric, sign = _DECIDING.get(task, METRICS[task][0]), -1 if task == "heights" else 1
    scenes = result.details.get("scenes", ())
    if len(values := [scene[metric] for scene in scenes if scene[metric] is not None]) > 1:
        lines.append(
            f"Over {len(values)} scenes, {metric} is {np.mean(values):.3f} ± "
            f"{np.std(values, ddof=1):.3f}, from {min(values):.3f} to {max(values):.3f}."
        )
    saved = [row for _, row in named if row["features"] == "model"][-1]
    best_name, best = max(named, key=lambda pair: sign * (pair[1][metric] or 0))
    if number(metric, best[metric]) != number(metric, saved[metric]):
        lines.append(f"'{best_name}' scores better than the head that is saved.")
    if choice := result.details.get("choice"):
        reason = "The labels are too few to choose by cross-validation, so the head is"
        if choice["folds"]:
            reason = f"Cross-validation over {choice['folds']} chose"
        lines.append(f"{reason}: {choice['head']}.")
    return lines

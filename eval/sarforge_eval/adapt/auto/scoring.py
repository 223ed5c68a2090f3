"""The default head and its controls, scored on each held-out scene."""

from collections.abc import Sequence
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from sarforge import storage
from sarforge.io.image import SarImage
from sarforge.models.frozen import FrozenModel
from sarforge.nets.heads.unfamiliar import MARKED_OVER
from sarforge_eval import pictures
from sarforge_eval.adapt.auto import AUTO
from sarforge_eval.adapt.auto.fit import AutoHead, fit_auto
from sarforge_eval.audit import audit, sensor_names
from sarforge_eval.datasets.scenes import Region, SceneSet
from sarforge_eval.metrics.classes import confusion_matrix, per_class_lists
from sarforge_eval.metrics.height import height_error_sums
from sarforge_eval.probes.dense import heads
from sarforge_eval.probes.dense.cells import labelled_cells
from sarforge_eval.probes.dense.features import FeatureStore, feature_source
from sarforge_eval.probes.dense.scoring import scores_of
from sarforge_eval.probes.dense.task import DenseConfig, Predictor, Task
from sarforge_eval.results import Outcome, Result, Row, summarise, with_differences

_PLAIN_CONTROLS = {"scratch": heads.scratch, "constant": heads.constant}
_SHOWN = 4
_MARK = np.array([255, 0, 200])


def score_auto(
    fitted: AutoHead, model: FrozenModel, scenes: SceneSet, config: DenseConfig, count: int
) -> Outcome:
    """`fitted` has learned from `scenes.train`, as each control does here.

    `details["scenes"]` has the head's scores on each scene, and its share of unfamiliar ground.
    """
    classes, test = len(scenes.classes), scenes.test
    marked, tallies = [], []
    for region in test:
        found, unfamiliar = fitted.maps(region.image)
        marked.append(int((unfamiliar > MARKED_OVER)[region.known].sum()))
        tallies.append(_tally(region, found, classes))
    totals = {"model": np.array(tallies)}
    for kind in dict.fromkeys(config.controls):
        predict = _control(kind, model, scenes, config, count)
        totals[kind] = np.array([_tally(r, predict(r.image), classes) for r in test])

    by_scene: dict[SarImage, list[int]] = {}
    for index, region in enumerate(test):
        by_scene.setdefault(region.scene, []).append(index)
    metric, each = "iou" if classes else "rmse", []
    for scene, indices in by_scene.items():
        pixels = sum(int(test[index].known.sum()) for index in indices)
        row = {"scene": PurePosixPath(storage.redact(scene.source)).name, "pixels": pixels}
        row |= _scene_scores(totals["model"][indices].sum(0))
        if "statistics" in totals:
            row["statistics"] = _scene_scores(totals["statistics"][indices].sum(0))[metric]
        each.append(row | {"unfamiliar": sum(marked[index] for index in indices) / pixels})

    shown = _most_telling(totals["model"], list(by_scene.values()))
    panels, files = pictures.as_panels([_pictures(fitted, test[index]) for index in shown])
    result = Result(
        protocol=scenes.protocol,
        classes=scenes.classes,
        metric="f1" if classes else "log_rmse",
        audit=audit(model, scenes.evidence, sensor_names(config.sensor, config.data)),
        results=with_differences([_row(kind, each.sum(0)) for kind, each in totals.items()]),
        details={
            "labelled_cells": len(labelled_cells(scenes.train)),
            "test_pixels": sum(row["pixels"] for row in each),
            "level": fitted.level,
            "scenes": each,
            "scored_choice": fitted.choice,
        },
        panels=panels,
    )
    return Outcome(result, files)


def _control(
    kind: str, model: FrozenModel, scenes: SceneSet, config: DenseConfig, count: int
) -> Predictor:
    source, level = feature_source(kind, model, scenes)
    if kind in _PLAIN_CONTROLS:
        task = Task(FeatureStore(source, level), scenes.train, scenes.classes, config, config.seed)
        return _PLAIN_CONTROLS[kind](task)
    backbone = None if kind == "statistics" else source.network
    fitted = fit_auto(backbone, scenes.train, len(scenes.classes), level, count, config.seed)
    return lambda image: fitted.maps(image)[0]


def _tally(region: Region, found: np.ndarray, classes: int) -> np.ndarray:
    if classes:
        return confusion_matrix(region.labels, found, classes)
    return height_error_sums(region.labels, found)


def _row(kind: str, total: np.ndarray) -> Row:
    head = AUTO if kind in ("model", "random", "imagenet") else None
    row: Row = {"features": kind, "head": head, "fraction": 1.0}
    if total.ndim == 1:
        return row | summarise([scores_of(total)], "log_rmse")
    row |= summarise([scores_of(total)], "f1")
    return row | {"confusion": total.tolist(), "per_class": per_class_lists(total)}


def _scene_scores(total: np.ndarray) -> dict[str, Any]:
    """Classes that the scene lacks have no F1 or IoU there, since any map would score 0."""
    if total.ndim == 1:
        return {name: scores_of(total)[name] for name in ("log_rmse", "rmse")}
    absent = np.flatnonzero(total.sum(1) == 0).tolist()
    scores, has_none = scores_of(total, absent), len(total) == 2 and absent == [1]
    found = {name: None if has_none else scores[name] for name in ("f1", "iou")}
    return found | {"accuracy": scores["accuracy"]}


def _most_telling(totals: np.ndarray, scenes: Sequence[list[int]]) -> list[int]:
    """Regions of different scenes first, from the one with most errors to the one with fewest."""
    is_height = totals.ndim == 2
    errors = totals[:, 1] if is_height else totals.sum((1, 2)) - totals.trace(axis1=1, axis2=2)
    pool = [max(indices, key=errors.__getitem__) for indices in scenes]
    ranked = sorted(pool if len(pool) >= _SHOWN else range(len(totals)), key=lambda i: -errors[i])
    steps = np.linspace(0, len(ranked) - 1, min(_SHOWN, len(ranked))).round().astype(int)
    return [ranked[step] for step in steps]


def _pictures(fitted: AutoHead, region: Region) -> dict[str, np.ndarray]:
    (found, unfamiliar), valid = fitted.maps(region.image), region.image.validity()[..., None]
    image = pictures.grey(region.image.intensity())
    if region.labels.dtype.kind == "f":
        low, high = np.nanpercentile(region.labels, [0.5, 99.5])
        truth, mapped = (pictures.shaded(values, low, high) for values in (region.labels, found))
    else:
        truth, mapped = pictures.coloured(region.labels), pictures.coloured(found)
    marked = np.where((unfamiliar > MARKED_OVER)[..., None], (image + _MARK) // 2, image)
    name = PurePosixPath(storage.redact(region.scene.source)).name
    return {
        f"image: {name}": image,
        "truth": truth,
        "map": mapped * valid,
        "unfamiliar ground": (marked * valid).astype(np.uint8),
    }

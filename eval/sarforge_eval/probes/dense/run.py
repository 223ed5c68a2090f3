"""A dense probe from start to end: heads and controls over the label fractions."""

import base64
import logging
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from sarforge.core.progress import progress
from sarforge.inference.features import takes_channels
from sarforge.models.frozen import FrozenModel
from sarforge_eval import pictures
from sarforge_eval.audit import audit, sensor_names
from sarforge_eval.cache import Cache
from sarforge_eval.datasets.scenes import Region, SceneOptions, SceneSet, Target, load_scenes
from sarforge_eval.metrics.classes import per_class_lists
from sarforge_eval.probes.controls import control_details, usable_controls
from sarforge_eval.probes.dense import heads
from sarforge_eval.probes.dense.cells import keep_fraction, labelled_cells
from sarforge_eval.probes.dense.features import (
    FeatureStore,
    JoinedStore,
    StatisticsStore,
    feature_source,
    source_digest,
)
from sarforge_eval.probes.dense.scoring import scores_of, tally
from sarforge_eval.probes.dense.task import DenseConfig, Predictor, Task, fit_head
from sarforge_eval.results import Outcome, Panel, Result, Row, summarise, with_differences

_SHOWN_REGIONS = 2
_FEATURE_HEADS = ("linear", "decoder")
_PLAIN_CONTROLS = {"scratch": heads.scratch, "constant": heads.constant}
_STORES = {"statistics": StatisticsStore, "dinov2": JoinedStore}
_MOST_DINOV2_PIXELS = 2**23  # whose features fill 1.5 GiB
Fitters = Mapping[str | None, Callable[[Task], Predictor]]
logger = logging.getLogger(__name__)


def cached_scenes(config: SceneOptions, target: Target, cache: Cache) -> SceneSet:
    """The labelled scenes, read once for all probes that name them alike."""
    options = SceneOptions(**{name: getattr(config, name) for name in SceneOptions.model_fields})
    return cache.data((options, target), partial(load_scenes, options, target))


def run_dense(
    model: FrozenModel,
    config: DenseConfig,
    cache: Cache,
    scenes: SceneSet,
    left_out: Collection[int] = (),
    uncached: Fitters | None = None,
) -> Outcome:
    """`uncached` are further heads of the model, fitted on every call for what they leave."""
    names = config.heads or (*_FEATURE_HEADS, *["own"] * heads.has_own_head(model, scenes.classes))
    if uncached and not takes_channels(model.network, len(scenes.train[0].image.data)):
        names = config.heads  # the default heads cannot take a stack of the network's inputs
    fitters: dict[str, Fitters] = {"model": {name: partial(fit_head, name) for name in names}}
    for control in _controls(config, scenes):
        if control in _PLAIN_CONTROLS:
            fitters[control] = {None: _PLAIN_CONTROLS[control]}
        elif on_features := [name for name in names if name in _FEATURE_HEADS]:
            fitters[control] = {name: partial(fit_head, name) for name in on_features}

    shown = sorted(scenes.test, key=_variety, reverse=True)[:_SHOWN_REGIONS]
    unused = {"data", "labels", "controls", "heads", "sensor", "refine", "quadtree"}
    settings = config.model_dump(exclude=unused)
    rows: list[Row] = []
    maps: dict[str, list[str]] = {}
    for kind, fit in fitters.items():
        source, level = feature_source(kind, model, scenes)
        store = _STORES.get(kind, FeatureStore)(source, level)
        depends_on = None
        if kind not in (*_PLAIN_CONTROLS, "statistics"):
            depends_on = source_digest(kind, source), source.info.classes, level
        found = cache.plain(
            ["dense", kind, list(fit), depends_on, scenes.digest, settings],
            partial(_evaluate, kind, fit, store, scenes, config, shown, left_out),
        )
        rows, maps = rows + found["rows"], maps | found["maps"]
        if kind == "model" and uncached:
            found = _evaluate(kind, uncached, store, scenes, config, shown, left_out)
            rows, maps = rows + found["rows"], maps | found["maps"]

    panels, files = pictures.as_panels(
        [
            {"image": pictures.grey(r.image.intensity()), "truth": _picture(r.labels, r)}
            for r in shown
        ]
    )
    for column, (title, encoded) in enumerate(maps.items(), 2):
        for row, content in enumerate(encoded):
            panels.append(Panel(file=f"panel-{row}-{column}.png", title=title, row=row))
            files[panels[-1].file] = base64.b64decode(content)
    result = Result(
        protocol=scenes.protocol,
        classes=scenes.classes,
        metric="f1" if scenes.classes else "log_rmse",
        audit=audit(model, scenes.evidence, sensor_names(config.sensor, config.data)),
        results=with_differences(rows),
        details={
            "labelled_cells": len(labelled_cells(scenes.train)),
            "test_pixels": sum(int(region.known.sum()) for region in scenes.test),
            "level": scenes.level_for(model),
            **control_details(list(fitters)),
        },
        panels=panels,
    )
    return Outcome(result, files)


def _controls(config: DenseConfig, scenes: SceneSet) -> Sequence[str]:
    """Heads hold all the features in memory, so on much data `dinov2` runs only if it is named."""
    controls = usable_controls(config)
    is_large = sum(region.labels.size for region in scenes.train) > _MOST_DINOV2_PIXELS
    if "dinov2" in controls and is_large and "controls" not in config.model_fields_set:
        logger.info("The dinov2 control is left out on so much data. Name it in --controls.")
        return [name for name in controls if name != "dinov2"]
    return controls


def _evaluate(
    kind: str,
    fitters: Fitters,
    store: FeatureStore,
    scenes: SceneSet,
    config: DenseConfig,
    shown: Sequence[Region],
    left_out: Collection[int],
) -> dict[str, Any]:
    """Rows of scores, and each head's maps at the largest fraction as base64 PNG."""
    # A model's own head has had its labels already, so it is scored once.
    plan = [
        (head, fraction, draw)
        for head in fitters
        for fraction in ([None] if head == "own" else sorted(set(config.fractions)))
        for draw in range(config.draws if fraction and fraction < 1 else 1)
    ]
    predictors = []
    with progress(f"Heads ({kind})", len(plan)) as update:
        for head, fraction, draw in plan:
            regions = keep_fraction(scenes.train, fraction or 1, [config.seed, draw])
            task = Task(store, regions, scenes.classes, config, config.seed + draw)
            predictors.append(fitters[head](task))
            update(len(predictors))
    totals, predicted = tally(predictors, scenes, store, shown)
    rows, maps = [], {}
    for head, fraction in dict.fromkeys(step[:2] for step in plan):
        draws = [index for index, step in enumerate(plan) if step[:2] == (head, fraction)]
        scores = [scores_of(total, left_out) for total in totals[draws]]
        row: Row = {"features": kind, "head": head, "fraction": fraction}
        rows.append(row | summarise(scores, "f1" if scenes.classes else "log_rmse"))
        if scenes.classes:
            confusion = totals[draws].sum(0)
            per_class = per_class_lists(confusion)
            rows[-1] |= {"confusion": confusion.tolist(), "per_class": per_class}
        if kind in ("model", "scratch"):
            maps[f"{head} head" if head else "from scratch"] = [
                base64.b64encode(pictures.png(_picture(each[draws[0]], region))).decode()
                for region, each in zip(shown, predicted, strict=True)
            ]
    return {"rows": rows, "maps": maps}


def _variety(region: Region) -> float:
    """Regions whose labels vary most make the most telling pictures, whatever the model."""
    labels = region.labels[region.known]
    if labels.dtype.kind == "f":
        return float(labels.std() * labels.size)
    return float(labels.size - np.bincount(labels).max())


def _picture(values: np.ndarray, region: Region) -> np.ndarray:
    if region.labels.dtype.kind == "f":
        return pictures.shaded(values, 0, float(np.nanpercentile(region.labels, 99.5)))
    return pictures.coloured(values)

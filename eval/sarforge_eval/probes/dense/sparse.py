"""Segmentation from a few labelled pixels a class, by logistic regression on frozen features."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Annotated, Literal, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from pydantic import Field, PositiveInt
from torch import Tensor

from sarforge.core.progress import progress
from sarforge.errors import DataError
from sarforge.inference.features import STRIDE
from sarforge.io.image import SarImage
from sarforge.models.frozen import FrozenModel
from sarforge_eval.audit import audit, sensor_names
from sarforge_eval.cache import Cache
from sarforge_eval.datasets.scenes import SceneOptions, SceneSet
from sarforge_eval.datasets.source import Listed
from sarforge_eval.metrics.classes import class_scores, confusion_matrix, per_class_lists
from sarforge_eval.probes.controls import (
    control_details,
    default_controls,
    equal_shares,
    pixel_statistics,
    usable_controls,
)
from sarforge_eval.probes.dense.features import (
    feature_source,
    joined_maps,
    log_image,
    source_digest,
)
from sarforge_eval.probes.dense.run import cached_scenes
from sarforge_eval.probes.logistic import logistic_weights
from sarforge_eval.results import Outcome, Result, Row, summarise, with_differences

Control = Literal["statistics", "random", "imagenet", "dinov2"]
Features = Callable[[SarImage], Tensor]
"""From an image to (features, ⌈rows / stride⌉, ⌈cols / stride⌉)."""


class _Group(NamedTuple):
    maps: Features
    stride: int


class Config(SceneOptions):
    """The settings of `eval sparse`."""

    shots: Annotated[tuple[PositiveInt, ...], Listed, Field(min_length=1)] = (10, 100)
    """Labelled pixels of each class."""
    draws: int = Field(6, ge=1, le=100)
    controls: Annotated[tuple[Control, ...], Listed] = default_controls("statistics", "random")


def draw_pixels(scenes: SceneSet, shots: int, draws: int, seed: int) -> np.ndarray:
    """(draws, shots, classes, 4): the region, row, column and class of training pixels.

    Every contestant gets the same draws, and fewer shots are the first of a draw. A class that
    has no training pixel is left out.
    """
    counts = np.array([np.bincount(r.labels.ravel(), minlength=256) for r in scenes.train])
    by_class = []
    for label, name in enumerate(scenes.classes):
        ends = counts[:, label].cumsum()
        if not ends[-1]:
            continue
        if ends[-1] < shots:
            raise DataError(
                f"The class '{name}' has {ends[-1]} labelled pixels to draw from, too few for "
                f"{shots}. Use --shots {ends[-1]} or fewer."
            )
        generators = (np.random.default_rng([seed, draw, label]) for draw in range(draws))
        ranks = np.stack([rng.choice(ends[-1], shots, replace=False) for rng in generators])
        regions = np.searchsorted(ends, ranks, side="right")
        drawn = np.full((draws, shots, 4), label)
        drawn[..., 0] = regions
        for index in np.unique(regions):
            places = np.argwhere(scenes.train[index].labels == label)
            inside = regions == index
            drawn[inside, 1:3] = places[ranks[inside] - (ends[index] - len(places))]
        by_class.append(drawn)
    return np.stack(by_class, 2)


def _at_pixels(group: _Group, scenes: SceneSet, drawn: np.ndarray) -> np.ndarray:
    """The features of each drawn pixel, interpolated as the logits of the test regions are."""
    flat = drawn.reshape(-1, 4)
    found: dict[int, np.ndarray] = {}
    regions = np.unique(flat[:, 0])
    with progress("Features of the labelled pixels", len(regions)) as update:
        for done, index in enumerate(regions, 1):
            maps, (inside,) = group.maps(scenes.train[index].image), np.nonzero(flat[:, 0] == index)
            grid = (2 * flat[inside, 1:3] + 1) / (group.stride * np.array(maps.shape[1:])) - 1
            where = torch.from_numpy(grid).float().flip(1)[None, None]
            values = F.grid_sample(maps[None], where, "bilinear", "border", align_corners=False)
            found |= dict(zip(inside.tolist(), values[0, :, 0].T.numpy(), strict=True))
            update(done)
    return np.stack([found[index] for index in range(len(flat))]).reshape(*drawn.shape[:3], -1)


def _scaling(groups: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The mean and spread that standardise features, and give the groups equal norms.

    They are taken over the pixels of all draws. Among a few, a feature that is mostly zero would
    seem to have almost no spread, and would then outweigh the others.
    """
    pools = [group.reshape(-1, group.shape[-1]).astype(np.float64) for group in groups]
    spreads = [pool.std(0) + (1e-3 * pool.std(0).mean() or 1) for pool in pools]
    shares = equal_shares([*map(len, spreads)])
    return np.concatenate([pool.mean(0) for pool in pools]), np.concatenate(spreads) / shares


def _rows(
    groups: Sequence[_Group], scenes: SceneSet, drawn: np.ndarray, shots: Sequence[int]
) -> list[Row]:
    labelled, classes = [_at_pixels(group, scenes, drawn) for group in groups], drawn[0, 0, :, 3]
    widths, scaling = [features.shape[-1] for features in labelled], _scaling(labelled)
    l2 = sum(widths) / 10  # the squared norm of standardised features grows with their number

    def fitted(pixels: np.ndarray) -> np.ndarray:
        features, labels = pixels.reshape(-1, sum(widths)), np.tile(classes, len(pixels))
        return np.column_stack(logistic_weights(features, labels, *scaling, l2))

    fits = [fitted(draw[:count]) for count in shots for draw in np.concatenate(labelled, -1)]
    *weights, biases = torch.from_numpy(np.stack(fits)).float().split([*widths, 1], 2)
    confusions = np.zeros((len(fits), len(scenes.classes), len(scenes.classes)), np.int64)
    for region in scenes.test:
        rows, cols = region.labels.shape
        parts = [
            (torch.tensordot(weight, group.maps(region.image), 1), group.stride)
            for group, weight in zip(groups, weights, strict=True)
        ]
        for index, confusion in enumerate(confusions):
            logits = biases[index, :, :, None]
            for part, stride in parts:
                enlarged = F.interpolate(part[index, None], scale_factor=stride, mode="bilinear")
                logits = logits + enlarged[0, :, :rows, :cols]
            predicted = classes[logits.max(0).indices.numpy()]
            confusion += confusion_matrix(region.labels, predicted, len(scenes.classes))
    return [
        {"shots": count}
        | summarise([class_scores(confusion) for confusion in draws], "f1_macro")
        | {"confusion": draws.sum(0).tolist(), "per_class": per_class_lists(draws.sum(0))}
        for count, draws in zip(shots, np.split(confusions, len(shots)), strict=True)
    ]


def _statistics(level: float, image: SarImage) -> Tensor:
    return pixel_statistics(log_image(image, level))


def _groups(kind: str, source: FrozenModel, level: float) -> list[_Group]:
    statistics = _Group(partial(_statistics, level), 1)
    stride = 2 * STRIDE if source.network.strides[:1] == (2 * STRIDE,) else STRIDE
    maps = _Group(partial(joined_maps, source, level=level, stride=stride), stride)
    return {"statistics": [statistics], "dinov2": [maps, statistics]}.get(kind, [maps])


def run(model: FrozenModel, config: Config, cache: Cache) -> Outcome:
    """Score the model and each control on the same draws of labelled pixels."""
    scenes, shots = cached_scenes(config, "mask", cache), sorted(set(config.shots))
    drawn = draw_pixels(scenes, shots[-1], config.draws, config.seed)
    rows, levels, controls = [], {}, usable_controls(config)
    for kind in dict.fromkeys(("model", *controls)):
        source, levels[kind] = feature_source(kind, model, scenes)
        digest = None if kind == "statistics" else source_digest(kind, source)
        found = cache.plain(
            ["sparse", kind, digest, levels[kind], scenes.digest, drawn, shots],
            partial(_rows, _groups(kind, source, levels[kind]), scenes, drawn, shots),
        )
        rows += [{"features": kind} | row for row in found]
    result = Result(
        protocol=scenes.protocol,
        classes=scenes.classes,
        metric="f1_macro",
        audit=audit(model, scenes.evidence, sensor_names(config.sensor, config.data)),
        results=with_differences(rows),
        details={
            "test_pixels": sum(int(region.known.sum()) for region in scenes.test),
            "level": levels["model"],
            **control_details(controls),
        },
    )
    return Outcome(result)

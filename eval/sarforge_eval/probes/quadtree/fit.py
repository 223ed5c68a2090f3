"""Fitting a refiner: a forest for each level, and then θ and ψ on labels they have not seen."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby, product

import numpy as np

from sarforge.data.preprocess import measure
from sarforge.errors import ConfigError, DataError
from sarforge.models.frozen import FrozenModel
from sarforge.quadtree.config import QuadtreeConfig
from sarforge.quadtree.forest import Forest
from sarforge.quadtree.observations import observe
from sarforge.quadtree.refiner import Refiner, RefinerInfo, weights_sha256
from sarforge_eval.datasets.scenes import Region
from sarforge_eval.metrics.classes import class_scores, confusion_matrix
from sarforge_eval.probes.dense.cells import CELL, cells_by_class, class_pixels, in_turn, only_in

THETAS, PSIS = (0.8, 0.4, 0.95, 0.995), (0.8, 0.0, 0.4, 0.95, 0.995)
"""The first of each stands unless another scores better. Values are raised to 1 / classes."""
_HELD_OUT = 4
"""Without validation data, one in this many of each class's cells stands in for it."""
_VALIDATION_CELLS = 48


def fit_refiner(
    model: FrozenModel,
    regions: Sequence[Region],
    classes: Sequence[str],
    level: float,
    config: QuadtreeConfig | None = None,
    validation: Sequence[Region] = (),
    seed: int = 0,
) -> Refiner:
    """`regions` hold the labels to learn from, and their pixels are divided by `level`.

    Without `validation`, θ and ψ are chosen on held-out cells of `regions`, and the forests are
    then grown again on all of them.
    """
    config, rng = config or QuadtreeConfig(), np.random.default_rng(seed)
    check_transitions(config, len(classes))
    regions, validation = (
        [replace(r, image=model.preprocessor.ordered_stack(r.image)) for r in part]
        for part in (regions, validation)
    )
    refiner = _grow(model, regions, classes, level, config, rng)
    if config.theta and config.psi:
        return refiner
    trial = refiner
    if not validation:
        groups = cells_by_class(regions, rng)
        cuts = [(len(group) + _HELD_OUT - 2) // _HELD_OUT for group in groups]
        if not any(cuts):
            return refiner
        held_out = in_turn([group[:cut] for group, cut in zip(groups, cuts, strict=True)])
        rest = only_in(regions, set(in_turn(groups)).difference(held_out))
        trial = _grow(model, rest, classes, level, config, rng)
        validation = only_in(regions, held_out)
    return refiner.with_transitions(*_choose(model, trial, validation, config, rng))


def check_transitions(config: QuadtreeConfig, classes: int) -> None:
    """Raise a `ConfigError` if θ or ψ would make neighbours differ."""
    for name in ("theta", "psi"):
        if (getattr(config, name) or 1) < 1 / classes - 0.005:
            raise ConfigError(
                f"quadtree.{name}: under 1 / {classes} classes, which already means no "
                "influence, neighbours would be made to differ. Give at least that."
            )


def _grow(
    model: FrozenModel,
    regions: Sequence[Region],
    classes: Sequence[str],
    level: float,
    config: QuadtreeConfig,
    rng: np.random.Generator,
) -> Refiner:
    """A site learns the classes of the sampled pixels under it, in their proportions."""
    counts = np.array([class_pixels(region.labels)[: len(classes)] for region in regions])
    if not counts.any():
        raise DataError("The quadtree model has no labelled pixel to learn from.")
    totals = counts.sum(0)
    sampled = np.minimum(totals, config.samples)
    prior = np.where(totals > 0, totals ** (1 - config.class_balance), 0)
    prior = prior / prior.sum()
    # Each region's share of a class's sample, in whole pixels that add up.
    quotas = np.diff(counts.cumsum(0) * sampled // np.maximum(totals, 1), axis=0, prepend=0)

    tables: list[list[tuple[np.ndarray, ...]]] = [[] for _ in range(config.levels)]
    for region, quota in zip(regions, quotas, strict=True):
        if not quota.any():
            continue
        places = [
            rng.choice(np.flatnonzero(region.labels == label), quota[label], replace=False)
            for label in np.flatnonzero(quota)
        ]
        rows, cols = np.unravel_index(np.concatenate(places), region.labels.shape)
        observed = observe(model.network, measure(region.image).levelled(level), config.levels)
        for depth, (table, sites) in enumerate(zip(tables, observed, strict=True)):
            keys = np.stack([rows >> depth, cols >> depth, region.labels[rows, cols]])
            (row, col, labels), pixels = np.unique(keys, axis=1, return_counts=True)
            table.append((sites[row, col], labels, pixels * prior[labels] / sampled[labels]))

    forests = []
    for table in tables:
        sites, labels, weights = map(np.concatenate, zip(*table, strict=True))
        seed = int(rng.integers(2**31))
        forests.append(Forest.grow(sites, labels, weights * len(weights), config.trees, seed))
    info = RefinerInfo(
        classes=tuple(classes),
        prior=prior.tolist(),
        theta=config.theta or THETAS[0],
        psi=config.psi or PSIS[0],
        widths=tuple(forest.width for forest in forests),
        channels=len(regions[0].image.data),
        polarisations=regions[0].image.polarisations,
        level=level,
        model_sha256=weights_sha256(model),
    )
    return Refiner(info, forests)


def _windows(
    model: FrozenModel, refiner: Refiner, regions: Sequence[Region], rng: np.random.Generator
) -> Iterator[tuple[list[np.ndarray], tuple[slice, ...], np.ndarray]]:
    """For a sample of cells: the evidence in a window around each, its place there, its labels."""
    levels, cells = len(refiner.forests), in_turn(cells_by_class(regions, rng))
    margin = max(CELL // 4, 2 ** (levels - 1))
    for index, group in groupby(sorted(cells[:_VALIDATION_CELLS]), key=lambda cell: cell[0]):
        region = regions[index]
        observed = observe(
            model.network, measure(region.image).levelled(refiner.info.level), levels
        )
        for _, row, col in group:
            top, left = max(0, row - margin), max(0, col - margin)
            bottom, right = row + CELL + margin, col + CELL + margin
            window = [
                sites[top >> depth : bottom >> depth, left >> depth : right >> depth]
                for depth, sites in enumerate(observed)
            ]
            place = slice(row - top, row - top + CELL), slice(col - left, col - left + CELL)
            yield refiner.evidence(window), place, region.labels[row : row + CELL, col : col + CELL]


def _choose(
    model: FrozenModel,
    refiner: Refiner,
    validation: Sequence[Region],
    config: QuadtreeConfig,
    rng: np.random.Generator,
) -> tuple[float, float]:
    classes, windows = len(refiner.info.classes), list(_windows(model, refiner, validation, rng))
    if not windows:
        raise DataError("The validation data has no labelled pixel to choose θ and ψ on.")
    totals = sum(class_pixels(region.labels)[:classes, None] for region in validation)

    def score(transitions: tuple[float, float]) -> float:
        trial, confusion = refiner.with_transitions(*transitions), np.zeros((classes, classes))
        for evidence, place, labels in windows:
            confusion += confusion_matrix(labels, trial.infer(evidence).argmax(0)[place], classes)
        # The sample favours rare classes; this gives each its true share again.
        confusion *= totals / confusion.sum(1, keepdims=True).clip(1)
        return class_scores(confusion)[config.metric]

    least = 1 / max(len(refiner.learned), 2)
    thetas, psis = (
        [given] if given else dict.fromkeys(max(value, least) for value in values)
        for given, values in ((config.theta, THETAS), (config.psi, PSIS))
    )
    return max(product(thetas, psis), key=score)

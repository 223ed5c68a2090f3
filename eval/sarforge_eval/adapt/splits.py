"""Holding some of a team's labelled pixels out, however few they are."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import chain, compress

import numpy as np
from scipy import ndimage

from sarforge import storage
from sarforge.errors import DataError
from sarforge.io.folders import split_folders
from sarforge.io.labels import UNLABELLED
from sarforge.io.labels.legend import are_named
from sarforge.models.frozen import FrozenModel
from sarforge_eval.datasets.scenes import (
    Region,
    SceneOptions,
    SceneSet,
    Target,
    find_labelled,
    labelled_parts,
    read_scenes,
    scene_set,
    split_by_area,
    split_by_scene,
)
from sarforge_eval.probes.dense.cells import class_pixels

Parts = tuple[list[Region], list[Region]]
_MANY_CLASSES = 16
logger = logging.getLogger(__name__)


def load_split(
    model: FrozenModel, options: SceneOptions, target: Target
) -> tuple[SceneSet, Sequence[Region]]:
    """The split that is scored, and the regions with every label that is not in a test folder.

    The images have the model's channels, in its order.
    """
    name, folders = storage.redact(options.data), split_folders(options.data)
    if folders and "train" not in folders:
        raise DataError(f"{name}: has no train/ folder to take labels from.")
    pairs = [
        (split, pair)
        for split, folder in (folders or {"train": options.data}).items()
        for pair in find_labelled(folder, target, options.labels, options.read).items()
    ]
    classes, whole = read_scenes([pair for _, pair in pairs], options, target)
    if len(classes) > _MANY_CLASSES and not are_named(classes):
        logger.warning("The labels have %d values. For metres, give --task heights.", len(classes))
    if classes and not options.classes:
        classes, whole = _without_absent(classes, whole)
    parts: dict[str, list[list[Region]]] = {"train": [], "validation": [], "test": []}
    for (split, _), regions in zip(pairs, whole, strict=True):
        if known := [region for region in regions if region.known.any()]:
            ordered = model.preprocessor.ordered_stack
            parts[split].append([replace(r, image=ordered(r.image)) for r in known])
    train, validation, test = ([*chain(*part)] for part in parts.values())
    _check_counts(train, classes, name, least=1 if validation or test else 2)
    if not validation and not test:
        return _first_fair_split(parts["train"], classes, options), labelled_parts(train)
    scenes = scene_set("train-test", classes, train, test or validation, options)
    return scenes, [*scenes.train, *labelled_parts(validation)] if validation else scenes.train


def _counts(regions: Sequence[Region], classes: Sequence[str]) -> np.ndarray:
    """Labelled pixels of each class, or of all heights."""
    if not classes:
        return np.array([sum(int(region.known.sum()) for region in regions)])
    counts = (class_pixels(region.labels)[: len(classes)] for region in regions)
    return sum(counts, np.zeros(len(classes), int))


def _without_absent(
    classes: tuple[str, ...], scenes: list[list[Region]]
) -> tuple[tuple[str, ...], list[list[Region]]]:
    """A file of shapes may cover far more ground, and more classes, than the scenes do."""
    present = _counts([*chain(*scenes)], classes) > 0
    if present.all() or not present.any():
        return classes, scenes
    absent = ", ".join(compress(classes, ~present))
    logger.warning("These classes label no pixel of the scenes, and are left out: %s.", absent)
    table = np.full(UNLABELLED + 1, UNLABELLED, np.uint8)
    table[np.flatnonzero(present)] = np.arange(present.sum())
    renumbered = [[replace(r, labels=table[r.labels]) for r in regions] for regions in scenes]
    return tuple(compress(classes, present)), renumbered


def _check_counts(regions: Sequence[Region], classes: Sequence[str], name: str, least: int) -> None:
    counts = _counts(regions, classes)
    if not counts.any():
        raise DataError(f"{name}: no label lies on a valid pixel of a scene to learn from.")
    if len(classes) == 1:
        raise DataError(
            f"{name}: the labels have one class, '{classes[0]}', and a head needs two. Label "
            "another, or name the class of the pixels outside all shapes with --background."
        )
    if (count := int(counts.min())) < least:
        what = f"the class '{classes[int(counts.argmin())]}' has" if classes else "there is"
        raise DataError(
            f"{name}: {what} {count} labelled pixel{'s' * (count != 1)} on the scenes to learn "
            f"from, too few to fit and score a head. Label more{', or remove it' * bool(classes)}."
        )


def _first_fair_split(
    scenes: list[list[Region]], classes: tuple[str, ...], options: SceneOptions
) -> SceneSet:
    """By scene, by area or by shape: the first that has every class on both sides."""
    regions, (kept, held) = [*chain(*scenes)], split_by_scene(scenes)
    ways: dict[str, Callable[[], Parts]] = {
        "scene": lambda: ([*chain(*kept)], [*chain(*held)]),
        "area": lambda: split_by_area(regions),
        "shape": lambda: split_by_shape(regions, len(classes), options.seed),
    }
    for way in [options.split] if options.split != "auto" else [*ways][len(scenes) < 3 :]:
        parts = ways[way]()
        if all(_counts(part, classes).all() for part in parts):
            return scene_set(f"by-{way}", classes, *parts, options)
    raise DataError(
        f"{storage.redact(options.data)}: --split {options.split} leaves one side without "
        f"{'some class' if classes else 'labels'}. Leave it out, and a split that fits is found."
    )


def split_by_shape(scenes: Sequence[Region], classes: int, seed: int) -> Parts:
    """A seeded third of each class's connected patches is held out, or half of its only one."""
    rng = np.random.default_rng(seed)
    held = [np.zeros(scene.labels.shape, bool) for scene in scenes]
    for label in range(classes or 1):
        found = [ndimage.label(s.labels == label if classes else s.known) for s in scenes]
        shapes = [(i, number + 1) for i, (_, count) in enumerate(found) for number in range(count)]
        if len(shapes) == 1:
            places = np.flatnonzero(found[shapes[0][0]][0])
            held[shapes[0][0]].flat[places[len(places) // 2 :]] = True
            continue
        chosen = rng.permutation(shapes)[: max(1, len(shapes) // 3)]
        for index, (numbers, _) in enumerate(found):
            held[index] |= np.isin(numbers, chosen[chosen[:, 0] == index, 1])
    pairs = list(zip(scenes, held, strict=True))
    return [scene.only(~out) for scene, out in pairs], [scene.only(out) for scene, out in pairs]

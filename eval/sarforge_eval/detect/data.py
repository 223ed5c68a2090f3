"""Images with boxes in memory: their splits, and draws of the labelled ones."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sarforge import storage
from sarforge.core.progress import progress
from sarforge.data.tiling import cut, even_windows
from sarforge.errors import DataError
from sarforge.io.boxes import Boxes, LabelledImage, read_boxes
from sarforge.io.boxes.dataset import open_one_scene
from sarforge.io.image import SarImage
from sarforge.models.frozen import FrozenModel
from sarforge_eval.audit import Evidence, gather_evidence
from sarforge_eval.datasets.scenes import WHOLE_SCENE_PIXELS
from sarforge_eval.datasets.source import (
    DataOptions,
    Names,
    centre_of,
    common_level,
    digest_of,
    prepared,
)

_PART_SIDE, _LEAST_PART_SIDE = 1024, 128
_FEW_IMAGES = 3
"""Fewer images with targets than this are cut into parts, so that some can be held out."""
logger = logging.getLogger(__name__)


class BoxOptions(DataOptions):
    """Where a detection set is, and how it is read."""

    labels: str | None = None
    """The label file or folder, where it is not found, or the folder has several."""
    classes: Names = ()
    """The names of YOLO's class numbers. In other formats, the only names that are allowed."""
    attribute: str | None = None
    """Of shapes, the one that holds the class. By default it is found by its name."""


@dataclass(frozen=True, eq=False)
class Sample:
    """An image or a part of one, with its boxes. Both are in the file's axis order."""

    image: SarImage
    boxes: Boxes
    scene: SarImage
    """The whole image, or of a very large one the centre, for the leakage audit."""

    @property
    def targets(self) -> int:
        return int(self.boxes.counted.sum())


def with_targets_first(samples: Sequence[Sample]) -> list[Sample]:
    """The same order, but for the first image with a target, which moves to the front."""
    first = next(index for index, sample in enumerate(samples) if sample.targets)
    return [samples[first], *samples[:first], *samples[first + 1 :]]


def held_out(
    samples: Sequence[Sample], share: float, seed: int
) -> tuple[list[Sample], list[Sample]]:
    """A seeded split with targets on both sides. Nothing is held out unless two images have one."""
    rng, held = np.random.default_rng(seed), set[int]()
    full, empty = ([i for i, s in enumerate(samples) if bool(s.targets) == has] for has in (1, 0))
    if len(full) > 1:
        held |= set(rng.choice(full, max(1, round(share * len(full))), replace=False))
        held |= set(rng.permutation(empty)[: round(share * len(empty))])
    kept, out = ([s for i, s in enumerate(samples) if (i in held) == is_held] for is_held in (0, 1))
    return kept, out


@dataclass(frozen=True, eq=False)
class BoxSet:
    """A detection set in memory, by split."""

    name: str
    classes: tuple[str, ...]
    train: Sequence[Sample]
    validation: Sequence[Sample]
    test: Sequence[Sample]
    level_request: float | str | None = None
    protocol: str = "train-test"

    @property
    def scored(self) -> Sequence[Sample]:
        return self.test or self.validation

    def with_scored(self) -> "BoxSet":
        """If there is no split to score on, a third of the images becomes one."""
        if self.scored:
            return self
        train, validation = held_out(self.train, 1 / 3, 0)
        if not validation:
            raise DataError(f"{self.name}: has too few targets to hold some out for a score.")
        return replace(self, train=train, validation=validation, protocol="by-image")

    def drawn(self, count: int, seed: int, draw: int) -> list[Sample]:
        """Random training images. A smaller count gives the first of a larger one's."""
        order = np.random.default_rng([seed, draw]).permutation(len(self.train))
        return with_targets_first([self.train[index] for index in order])[:count]

    def level_for(self, model: FrozenModel | None) -> float:
        return common_level([sample.image for sample in self.train], self.level_request, model)

    @cached_property
    def digest(self) -> str:
        samples = (*self.train, *self.scored)
        parts = (part for s in samples for part in (s.image, *vars(s.boxes).values()))
        return digest_of([self.classes, self.level_request, len(self.train), *parts])

    @cached_property
    def evidence(self) -> Evidence:
        parts = (self.train, self.scored)
        return gather_evidence(*(list(dict.fromkeys(s.scene for s in part)) for part in parts))


def _read(labelled: LabelledImage, options: BoxOptions) -> list[Sample]:
    """Of a very large scene, the parts that hold a target, and as many others."""
    scene = open_one_scene(labelled.uri, options.read)
    if scene.shape[1] * scene.shape[2] <= WHOLE_SCENE_PIXELS:
        image = replace(scene.read(), metadata={"sensor": scene.sensor})
        return [Sample(image, labelled.boxes, image)]
    parts = {w: labelled.boxes.within(w) for w in even_windows(scene.shape[1:], _PART_SIDE)}
    full, empty = ([w for w in parts if bool(len(parts[w])) == has] for has in (1, 0))
    chosen = np.random.default_rng(0).permutation(len(empty))[: max(len(full), 1)]
    centre = centre_of(scene)
    return [Sample(scene.read(w), parts[w], centre) for w in full + [empty[i] for i in chosen]]


def _parts(sample: Sample) -> list[Sample]:
    shape = sample.image.data.shape[1:]
    side = max(min(-(-max(shape) // 3), _PART_SIDE), _LEAST_PART_SIDE)
    side = max(side, int(3 * sample.boxes.sizes.max(initial=0)))
    return [
        Sample(cut(sample.image, window), sample.boxes.within(window), sample.scene)
        for window in even_windows(shape, side)
    ]


def load_boxes(options: BoxOptions, for_validation: bool = False) -> BoxSet:
    """With `for_validation`, the test split is left out."""
    name = storage.redact(options.data)
    labels = read_boxes(
        options.data,
        options.labels,
        options.classes,
        options.attribute,
        options.read,
        for_validation,
    )
    wanted = labels.images
    found: list[tuple[str, Sample]] = []
    with progress("Reading", len(wanted)) as update:
        for done, labelled in enumerate(wanted, 1):
            found += [(labelled.split, sample) for sample in _read(labelled, options)]
            update(done)
    images = prepared([sample.image for _, sample in found], options)
    splits: dict[str, list[Sample]] = {"train": [], "validation": [], "test": []}
    for (split, sample), image in zip(found, images, strict=True):
        scene = image if sample.scene is sample.image else sample.scene
        splits[split].append(Sample(image, sample.boxes, scene))
    for split, samples in splits.items():
        if not any(sample.targets for sample in samples):
            if split == "train":
                raise DataError(f"{name}: no training image has a labelled box to learn from.")
            if samples:
                logger.warning("%s: the %s split has no target, and is not used.", name, split)
                samples.clear()
    if sum(bool(sample.targets) for sample in splits["train"]) < _FEW_IMAGES:
        parts = [part for sample in splits["train"] for part in _parts(sample)]
        splits["train"] = parts if any(part.targets for part in parts) else splits["train"]
    learned = {int(c) for s in splits["train"] for c in s.boxes.classes[s.boxes.counted]}
    if unseen := [label for index, label in enumerate(labels.classes) if index not in learned]:
        logger.warning("%s: no training image has a box of: %s.", name, ", ".join(unseen))
    protocol = "train-test" if splits["test"] else "train-validation"
    return BoxSet(name, labels.classes, **splits, level_request=options.level, protocol=protocol)

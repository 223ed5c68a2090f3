"""Scenes with masks or heights in memory, split by scene or by area."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Literal

import numpy as np

from sarforge import storage
from sarforge.errors import DataError
from sarforge.io.image import SarImage, Window
from sarforge.io.labels import UNLABELLED, Legend, open_label, survey_masks
from sarforge.signal.level import pooled_level
from sarforge_eval.audit import Evidence, gather_evidence
from sarforge_eval.datasets.scene_files import find_labelled
from sarforge_eval.datasets.source import (
    DataOptions,
    Names,
    check_channels,
    cut,
    digest_of,
    read_image,
    split_folders,
)

Target = Literal["mask", "height"]
REGION_SIDE = 512
_BLOCKS = 4


class SceneOptions(DataOptions):
    labels: str | None = None
    """A folder or file of labels, if they are not in masks/, heights/ or labels/."""
    classes: Names = ()
    """Names in the order of the masks' values, or value=name entries."""
    unlabelled: Names = ()
    """Label values or colours that mean no label, besides the files' own nodata."""
    split: Literal["auto", "scene", "area"] = "auto"
    """For data without train/ and test/. "auto" is by scene if there are three or more."""


@dataclass(frozen=True, eq=False)
class Region:
    """A scene or a part of one, with azimuth down the rows."""

    image: SarImage
    labels: np.ndarray
    """(rows, cols): uint8 class with `UNLABELLED`, or float32 metres with NaN."""
    scene: SarImage

    @property
    def known(self) -> np.ndarray:
        is_height = self.labels.dtype.kind == "f"
        return np.isfinite(self.labels) if is_height else self.labels != UNLABELLED

    def only(self, kept: np.ndarray) -> "Region":
        """With labels only where `kept` is True."""
        unknown = np.nan if self.labels.dtype.kind == "f" else UNLABELLED
        return Region(self.image, np.where(kept, self.labels, unknown), self.scene)


@dataclass(frozen=True, eq=False)
class SceneSet:
    protocol: str
    classes: tuple[str, ...]
    """Empty for heights."""
    train: Sequence[Region]
    test: Sequence[Region]

    @cached_property
    def level(self) -> float:
        return pooled_level(region.image.linear() for region in self.train)

    @cached_property
    def digest(self) -> str:
        parts = (part for r in (*self.train, *self.test) for part in (r.image, r.labels))
        return digest_of([self.classes, len(self.train), *parts])

    @cached_property
    def evidence(self) -> Evidence:
        scenes = (list(dict.fromkeys(r.scene for r in part)) for part in (self.train, self.test))
        return gather_evidence(*scenes)


def load_scenes(options: SceneOptions, target: Target, for_validation: bool = False) -> SceneSet:
    """With `for_validation`, the result's `test` is validation data, and no test label is used."""
    name, folders = storage.redact(options.data), split_folders(options.data)
    scored = "validation" if for_validation or "test" not in folders else "test"
    if folders and "train" not in folders:
        raise DataError(f"{name}: has no train/ folder to take labels from.")
    train = find_labelled(folders.get("train", options.data), target, options.labels)
    test = find_labelled(folders[scored], target, options.labels) if scored in folders else {}
    protocol, halvings = "train-test", 0
    # Validation splits again whatever a plain evaluation would take its labels from.
    for _ in range(0 if test else 2 if for_validation and not folders else 1):
        if halvings or options.split == "area" or (options.split == "auto" and len(train) < 3):
            protocol, test, halvings = "by-area", {}, halvings + 1
        elif len(train) < 2:
            raise DataError(f"{name}: one scene cannot be split by scene. Use --split area.")
        else:
            pairs, kept = list(train.items()), len(train) - max(1, len(train) // 3)
            protocol, train, test = "by-scene", dict(pairs[:kept]), dict(pairs[kept:])

    legend = None
    if target == "mask":
        files = [*train.values(), *test.values()]
        legend = survey_masks(files, options.classes, options.unlabelled)
    parts = [[_read(*pair, options, legend) for pair in part.items()] for part in (train, test)]
    check_channels(region.image for part in parts for region in part)
    if halvings:
        blocks = [b for region in parts[0] for b in _blocks(region, _BLOCKS, _BLOCKS)]
        blocks = [(i, j, b) for i, j, b in blocks if halvings == 1 or (i + j) % 2 == 0]
        sides = [(i + j if halvings == 1 else i) % 2 for i, j, _ in blocks]
        parts = [[b[2] for b, s in zip(blocks, sides, strict=True) if s == n] for n in (0, 1)]
    regions = [[r for region in part for r in _bounded(region) if r.known.any()] for part in parts]
    scenes = SceneSet(protocol, legend.names if legend else (), *regions)
    _check_labels(scenes, name, target)
    return scenes


def _read(uri: str, label_uri: str, options: SceneOptions, legend: Legend | None) -> Region:
    image = read_image(uri, options.read)
    label = open_label(label_uri, image.data.shape)
    labels = label.mask(legend) if legend else label.height()
    known = image.validity()
    if legend is None:
        try:
            known = known & ~np.isin(labels, np.array(options.unlabelled, np.float32))
        except ValueError:
            raise DataError(f"unlabelled: heights are numbers, not {options.unlabelled}.") from None
    labels, known = (layer.T if image.transposed else layer for layer in (labels, known))
    image = image.oriented()
    return Region(image, labels, image).only(known)


def _blocks(region: Region, down: int, across: int) -> Iterator[tuple[int, int, Region]]:
    rows, cols = (
        np.linspace(0, size, count + 1).astype(int).tolist()
        for size, count in zip(region.labels.shape, (down, across), strict=True)
    )
    for i, (top, bottom) in enumerate(pairwise(rows)):
        for j, (left, right) in enumerate(pairwise(cols)):
            window = Window(top, left, bottom - top, right - left)
            yield (
                i,
                j,
                Region(cut(region.image, window), region.labels[window.slices], region.scene),
            )


def _bounded(region: Region) -> list[Region]:
    counts = (-(-size // REGION_SIDE) for size in region.labels.shape)
    return [block for *_, block in _blocks(region, *counts)]


def _check_labels(scenes: SceneSet, name: str, target: Target) -> None:
    if not scenes.train or not scenes.test:
        raise DataError(f"{name}: one of the splits has no labelled pixel. Try another --split.")
    if target == "height":
        return
    train, test = (
        {int(index) for region in part for index in np.unique(region.labels)} - {UNLABELLED}
        for part in (scenes.train, scenes.test)
    )
    if test - train:
        raise DataError(
            f"{name}: the classes differ between the splits: only the scored one has "
            f"{', '.join(scenes.classes[index] for index in sorted(test - train))}. "
            "Try another --split, or name its value in --unlabelled."
        )
    if len(train) < 2:
        raise DataError(f"{name}: the masks to learn from hold one class, and a probe needs two.")

"""Scenes with masks or heights in memory, split by scene or by area."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, product
from typing import Literal, TypeVar

import numpy as np

from sarforge import storage
from sarforge.core.progress import progress
from sarforge.data.preprocess import oriented
from sarforge.data.tiling import even_spans, even_windows
from sarforge.errors import DataError
from sarforge.io import ReadOptions, open_scenes
from sarforge.io.folders import Layer, label_location, split_folders, subfolders
from sarforge.io.image import SarImage, Window
from sarforge.io.labels import (
    UNLABELLED,
    Legend,
    VectorOptions,
    open_label,
    survey_masks,
    warn_of_empty_classes,
    whu_opt_sar,
)
from sarforge.io.products import Product, find_labels, find_products, log_notes
from sarforge.models.frozen import FrozenModel
from sarforge_eval.audit import Evidence, gather_evidence
from sarforge_eval.datasets.source import (
    DataOptions,
    Names,
    centre_of,
    common_level,
    cut,
    digest_of,
    prepared,
    read_image,
)

T = TypeVar("T")
Target = Literal["mask", "height"]
REGION_SIDE = 512
WHOLE_SCENE_PIXELS = 2**25
"""Of a larger scene, only the parts that hold a label are read."""
_BLOCKS = 4
_AT_NODATA = "Some labels lie on nodata, and are neither learned from nor scored."


class SceneOptions(DataOptions):
    """Where labelled scenes are, and how their labels are read."""

    labels: str | None = None
    """A folder or file of labels, if they are not in masks/, heights/ or labels/."""
    classes: Names = ()
    """Names in the order of the masks' values, or value=name entries."""
    unlabelled: Names = ()
    """Label values or colours that mean no label, besides the files' own nodata."""
    attribute: str | None = None
    """Of shapes, the one that holds the class or the height. By default it is found by its name."""
    background: str | None = None
    """The class or height of the pixels outside every shape. By default they have no label."""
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
    """Labelled regions to learn from and to score."""

    protocol: str
    classes: tuple[str, ...]
    """Empty for heights."""
    train: Sequence[Region]
    test: Sequence[Region]
    level_request: float | str | None = None

    @cached_property
    def level(self) -> float:
        """For controls that have no model."""
        return self.level_for(None)

    def level_for(self, model: FrozenModel | None) -> float:
        return common_level([region.image for region in self.train], self.level_request, model)

    @cached_property
    def digest(self) -> str:
        parts = (part for r in (*self.train, *self.test) for part in (r.image, r.labels))
        return digest_of([self.classes, self.level_request, len(self.train), *parts])

    @cached_property
    def evidence(self) -> Evidence:
        scenes = (list(dict.fromkeys(r.scene for r in part)) for part in (self.train, self.test))
        return gather_evidence(*scenes)


def find_images(folder: str, labels: str | None = None) -> list[Product]:
    """The products in `folder`, or in its images/, or that one file."""
    whu = whu_opt_sar.folders_of(folder)
    source = whu[0] if whu else subfolders(folder).get("images", folder)
    if not (products := find_products([source], [labels or folder])[0]):
        raise DataError(f"{storage.redact(folder)}: holds no image that SARForge reads.")
    return products


def find_labelled(
    folder: str, layer: Layer, given: str | None, read: ReadOptions | None = None
) -> dict[str, str]:
    """The label file of each image. Without a folder of their own, labels lie beside the images."""
    labels = label_location(folder, layer, given)
    if labels is None and not storage.is_folder(folder):
        raise DataError(f"{storage.redact(folder)}: name this image's label file with --labels.")
    return find_labels(find_images(folder, labels), labels or folder, layer, read)


def load_scenes(options: SceneOptions, target: Target, for_validation: bool = False) -> SceneSet:
    """With `for_validation`, the result's `test` is validation data, and no test label is used."""
    name, folders = storage.redact(options.data), split_folders(options.data)
    scored = "validation" if for_validation or "test" not in folders else "test"
    if folders and "train" not in folders:
        raise DataError(f"{name}: has no train/ folder to take labels from.")
    train = find_labelled(folders.get("train", options.data), target, options.labels, options.read)
    test = (
        find_labelled(folders[scored], target, options.labels, options.read)
        if scored in folders
        else {}
    )
    protocol, halvings = "train-test", 0
    # Validation splits again whatever a plain evaluation would take its labels from.
    for _ in range(0 if test else 2 if for_validation and not folders else 1):
        if halvings or options.split == "area" or (options.split == "auto" and len(train) < 3):
            protocol, test, halvings = "by-area", {}, halvings + 1
        elif len(train) < 2:
            raise DataError(f"{name}: one scene cannot be split by scene. Use --split area.")
        else:
            protocol, (train, test) = "by-scene", map(dict, split_by_scene([*train.items()]))

    classes, whole = read_scenes([*train.items(), *test.items()], options, target)
    parts = [*chain(*whole[: len(train)])], [*chain(*whole[len(train) :])]
    parts = split_by_area(parts[0], halvings) if halvings else parts
    return scene_set(protocol, classes, *parts, options)


def read_scenes(
    pairs: Sequence[tuple[str, str]], options: SceneOptions, target: Target
) -> tuple[tuple[str, ...], list[list[Region]]]:
    """The classes, and the regions of each scene, from the URIs of images and of their labels."""
    legend, notes, found = None, Counter[str](), []
    if target == "mask":
        vectors = VectorOptions(options.attribute, options.background)
        uris = [label for _, label in pairs]
        legend = survey_masks(uris, options.classes, options.unlabelled, vectors=vectors)
    with progress("Reading", len(pairs)) as update:
        for pair in pairs:
            found.append(_read_scene(*pair, options, legend, notes))
            update(len(found))
    images = iter(prepared([region.image for region in chain(*found)], options))

    def finished(region: Region) -> Region:
        image = next(images)
        labels, valid = (oriented(x, image) for x in (region.labels, image.validity()))
        image = image.oriented()
        region = Region(image, labels, image if region.scene is region.image else region.scene)
        notes.update([_AT_NODATA] * bool((region.known & ~valid).any()))
        return region.only(valid)

    scenes = [[*map(finished, regions)] for regions in found]
    log_notes(notes)
    if legend:
        counts = (np.bincount(r.labels.ravel(), minlength=256) for r in chain(*scenes))
        pixels = sum(counts, np.zeros(256, int))
        warn_of_empty_classes(legend.names, pixels[: len(legend.names)].tolist())
    return legend.names if legend else (), scenes


def split_by_scene(scenes: Sequence[T]) -> tuple[list[T], list[T]]:
    """The last third is held out."""
    kept = len(scenes) - max(1, len(scenes) // 3)
    return list(scenes[:kept]), list(scenes[kept:])


def split_by_area(scenes: Sequence[Region], halvings: int = 1) -> tuple[list[Region], list[Region]]:
    """The two colours of a chequerboard; with two `halvings`, two halves of its first colour."""
    blocks = [b for region in scenes for b in _blocks(region)]
    blocks = [(i, j, b) for i, j, b in blocks if halvings == 1 or (i + j) % 2 == 0]
    sides = [(i + j if halvings == 1 else i) % 2 for i, j, _ in blocks]
    first, second = ([b[2] for b, s in zip(blocks, sides, strict=True) if s == n] for n in (0, 1))
    return first, second


def labelled_parts(scenes: Sequence[Region]) -> list[Region]:
    """The parts, of at most `REGION_SIDE`, that hold a label."""
    return [part for region in scenes for part in _bounded(region) if part.known.any()]


def scene_set(
    protocol: str,
    classes: tuple[str, ...],
    train: Sequence[Region],
    test: Sequence[Region],
    options: SceneOptions,
) -> SceneSet:
    """Raises unless a head can learn from `train` and be scored on `test`."""
    scenes = SceneSet(protocol, classes, labelled_parts(train), labelled_parts(test), options.level)
    _check_labels(scenes, storage.redact(options.data), "mask" if classes else "height")
    return scenes


def _read_scene(
    image_uri: str,
    label_uri: str,
    options: SceneOptions,
    legend: Legend | None,
    notes: Counter[str],
) -> list[Region]:
    """In the file's axis order: the whole scene, or the labelled parts of a large one."""
    scene, *others = open_scenes(image_uri, options.read)
    is_large = not others and scene.shape[1] * scene.shape[2] > WHOLE_SCENE_PIXELS
    image = centre_of(scene) if is_large else read_image(image_uri, options.read)
    vectors = VectorOptions(options.attribute, options.background)
    label = open_label(label_uri, scene.shape, scene.georeference, vectors, legend is None)
    notes.update(label.notes)

    def labels_in(window: Window | None) -> np.ndarray:
        if legend:
            return label.mask(legend, window)
        try:
            unknown = [float(value) for value in options.unlabelled]
        except ValueError:
            raise DataError(f"unlabelled: heights are numbers, not {options.unlabelled}.") from None
        return label.height(window, unknown)

    if not is_large:
        return [Region(image, labels_in(None), image)]
    parts = (
        (w, Region(image, labels_in(w), image)) for w in even_windows(label.shape, REGION_SIDE)
    )
    return [replace(part, image=scene.read(window)) for window, part in parts if part.known.any()]


def _part(region: Region, window: Window) -> Region:
    return Region(cut(region.image, window), region.labels[window.slices], region.scene)


def _blocks(region: Region) -> Iterator[tuple[int, int, Region]]:
    """The squares of a chequerboard, each with its row and column on the board."""
    down, across = (even_spans(size, _BLOCKS) for size in region.labels.shape)
    for (i, rows), (j, cols) in product(enumerate(down), enumerate(across)):
        yield i, j, _part(region, Window(rows.start, cols.start, len(rows), len(cols)))


def _bounded(region: Region) -> list[Region]:
    return [_part(region, window) for window in even_windows(region.labels.shape, REGION_SIDE)]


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

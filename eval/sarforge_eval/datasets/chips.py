"""A class data set in memory, split and cropped as its protocol says."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, PositiveInt

from sarforge import storage
from sarforge.data.tiling import centre_window
from sarforge.errors import DataError
from sarforge.io.image import SarImage
from sarforge.models.frozen import FrozenModel
from sarforge_eval.audit import Evidence, gather_evidence
from sarforge_eval.datasets.label_table import Entry
from sarforge_eval.datasets.listing import list_chips
from sarforge_eval.datasets.protocols import Protocol, split_chips, split_for_validation
from sarforge_eval.datasets.source import (
    DataOptions,
    common_level,
    cut,
    digest_of,
    read_image,
    read_images,
)

USUAL_CROP = 64
logger = logging.getLogger(__name__)
Crop = Literal["auto", "native"] | Annotated[int, Field(ge=8)]


class ChipOptions(DataOptions):
    """Where labelled chips are, and how they are split and cropped."""

    protocol: Protocol = "auto"
    crop: Crop = "auto"
    """Side of the centre crop. "auto" keeps chips whole. For MSTAR, and wherever each class has a
    size of its own, it is 64, or the smallest chip's side if that is less.
    """
    per_class: PositiveInt | None = None
    """Use a seeded sample of at most this many chips of each class in each split."""


@dataclass(frozen=True, eq=False)
class ChipSet:
    """Chips in memory, with their classes and their split."""

    protocol: str
    classes: tuple[str, ...]
    entries: Sequence[Entry]
    whole: Sequence[SarImage]
    crop: int | None
    train: np.ndarray
    """Indices of the chips that labels are drawn from."""
    test: np.ndarray
    """Indices of the chips to score. A drawn chip is never scored, so this may equal `train`."""
    level_request: float | str | None = None

    @cached_property
    def labels(self) -> np.ndarray:
        return np.array([self.classes.index(entry.label) for entry in self.entries])

    @cached_property
    def images(self) -> Sequence[SarImage]:
        if self.crop is None:
            return self.whole
        return [cut(image, centre_window(image.data.shape, self.crop)) for image in self.whole]

    @cached_property
    def clutter(self) -> Sequence[SarImage]:
        """Without the target and its shadow: the four corners of each chip's largest square, or
        of the largest that all have if they are cropped.
        """
        sides = [min(image.data.shape[1:]) for image in self.whole]
        sides = sides if self.crop is None else [min(sides)] * len(sides)
        corners = []
        for image, side in zip(self.whole, sides, strict=True):
            square = cut(image, centre_window(image.data.shape, side))
            keep = np.r_[: side // 4, side - side // 4 : side]
            data, valid = square.data[:, keep][..., keep], square.validity()[keep][:, keep]
            corners.append(replace(square, data=data, valid=valid))
        return corners

    @cached_property
    def level(self) -> float:
        """For controls that have no model."""
        return self.level_for(None)

    def level_for(self, model: FrozenModel | None) -> float:
        return common_level([self.images[index] for index in self.train], self.level_request, model)

    @cached_property
    def digest(self) -> str:
        return digest_of(
            [self.crop, self.level_request, self.train, self.test, self.labels, *self.whole]
        )

    @cached_property
    def evidence(self) -> Evidence:
        return gather_evidence(*([self.whole[i] for i in part] for part in (self.train, self.test)))


def load_chips(options: ChipOptions, for_validation: bool = False) -> ChipSet:
    """With `for_validation`, no chip of a test split is used."""
    entries = list_chips(options.data)

    def side() -> int:
        return max(read_image(entries[0].uri, options.read).data.shape[1:])

    try:
        if for_validation:
            split = split_for_validation(entries, side)
        else:
            split = split_chips(entries, options.protocol, side)
    except DataError as error:
        raise DataError(f"{storage.redact(options.data)}: {error}") from None
    train, test = (_sample(part or [], options) for part in (split.train, split.test))
    classes = tuple(sorted({entry.label for entry in train}))
    if len(classes) < 2:
        raise DataError(
            f"{storage.redact(options.data)}: has one class, {classes[0]}, and a probe needs two. "
            "Give the folder that holds the class folders."
        )
    whole = [image.oriented() for image in read_images([e.uri for e in (*train, *test)], options)]
    labelled = np.arange(len(train))
    scored = np.arange(len(train), len(whole)) if test else labelled
    entries = [*train, *test]
    crop = _crop(whole, [entry.label for entry in entries], options.crop, split.protocol)
    return ChipSet(split.protocol, classes, entries, whole, crop, labelled, scored, options.level)


def _sample(entries: Sequence[Entry], options: ChipOptions) -> list[Entry]:
    by_class = defaultdict(list)
    for index in np.random.default_rng(options.seed).permutation(len(entries)):
        by_class[entries[index].label].append(entries[index])
    return sorted(entry for chips in by_class.values() for entry in chips[: options.per_class])


def _size_tells_class(images: Sequence[SarImage], labels: Sequence[str]) -> bool:
    """True if the sizes were set class by class, as MSTAR's were, and not by each object."""
    sizes = defaultdict(set)
    for image, label in zip(images, labels, strict=True):
        sizes[label].add(image.data.shape[1:])
    spreads = (np.ptp(list(own), axis=0).max() for own in sizes.values())
    return max(spreads) <= 2 and len(set(map(frozenset, sizes.values()))) > 1


def _crop(
    images: Sequence[SarImage], labels: Sequence[str], wanted: str | int, protocol: str
) -> int | None:
    smallest = min(images, key=lambda image: min(image.data.shape[1:]))
    side, sizes_differ = min(smallest.data.shape[1:]), len({i.data.shape for i in images}) > 1
    if isinstance(wanted, int) and wanted > side:
        raise DataError(
            f"{smallest.source}: is {side} pixels across, too small for a crop of {wanted}. "
            f"Padding would give its class away, so use --crop {side} or less."
        )
    if wanted == "auto" and (protocol.startswith("mstar") or _size_tells_class(images, labels)):
        return min(USUAL_CROP, side)
    if not isinstance(wanted, int) and sizes_differ:
        logger.warning("Chip sizes differ, and uncropped, a size may give the class away.")
    return wanted if isinstance(wanted, int) else None

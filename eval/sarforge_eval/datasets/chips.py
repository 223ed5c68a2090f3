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
from sarforge.core.progress import progress
from sarforge.errors import DataError
from sarforge.io.image import SarImage
from sarforge.signal.level import pooled_level
from sarforge_eval.audit import Evidence, gather_evidence
from sarforge_eval.datasets.label_table import Entry
from sarforge_eval.datasets.listing import list_chips
from sarforge_eval.datasets.protocols import Protocol, split_chips, split_for_validation
from sarforge_eval.datasets.source import (
    DataOptions,
    centre_window,
    check_channels,
    cut,
    digest_of,
    read_image,
)

USUAL_CROP = 64
logger = logging.getLogger(__name__)
Crop = Literal["auto", "native"] | Annotated[int, Field(ge=8)]


class ChipOptions(DataOptions):
    protocol: Protocol = "auto"
    crop: Crop = "auto"
    """Side of the centre crop. "auto" is 64, or the smallest chip's if less, for MSTAR and
    wherever sizes differ.
    """
    per_class: PositiveInt | None = None
    """Use a seeded sample of at most this many chips of each class in each split."""


@dataclass(frozen=True, eq=False)
class ChipSet:
    protocol: str
    classes: tuple[str, ...]
    entries: Sequence[Entry]
    whole: Sequence[SarImage]
    crop: int | None
    train: np.ndarray
    """Indices of the chips that labels are drawn from."""
    test: np.ndarray
    """Indices of the chips to score. A drawn chip is never scored, so this may equal `train`."""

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
        """Without the target and its shadow: the four corners of the largest common square."""
        side = min(min(image.data.shape[1:]) for image in self.whole)
        keep = np.r_[: side // 4, side - side // 4 : side]
        squares = (cut(image, centre_window(image.data.shape, side)) for image in self.whole)
        return [
            replace(s, data=s.data[:, keep][..., keep], valid=s.validity()[keep][:, keep])
            for s in squares
        ]

    @cached_property
    def level(self) -> float:
        return pooled_level(self.images[index].linear() for index in self.train)

    @cached_property
    def digest(self) -> str:
        return digest_of([self.crop, self.train, self.test, self.labels, *self.whole])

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
    whole = []
    with progress("Reading chips", len(train) + len(test)) as update:
        for entry in (*train, *test):
            whole.append(read_image(entry.uri, options.read).oriented())
            update(len(whole))
    check_channels(whole)
    labelled = np.arange(len(train))
    scored = np.arange(len(train), len(whole)) if test else labelled
    crop = _crop(whole, options.crop, split.protocol)
    return ChipSet(split.protocol, classes, [*train, *test], whole, crop, labelled, scored)


def _sample(entries: Sequence[Entry], options: ChipOptions) -> list[Entry]:
    by_class = defaultdict(list)
    for index in np.random.default_rng(options.seed).permutation(len(entries)):
        by_class[entries[index].label].append(entries[index])
    return sorted(entry for chips in by_class.values() for entry in chips[: options.per_class])


def _crop(images: Sequence[SarImage], wanted: str | int, protocol: str) -> int | None:
    smallest = min(images, key=lambda image: min(image.data.shape[1:]))
    side, sizes_differ = min(smallest.data.shape[1:]), len({i.data.shape for i in images}) > 1
    if isinstance(wanted, int) and wanted > side:
        raise DataError(
            f"{smallest.source}: is {side} pixels across, too small for a crop of {wanted}. "
            f"Padding would give its class away, so use --crop {side} or less."
        )
    if wanted == "native" and sizes_differ:
        logger.warning("Chip sizes differ, and uncropped, a size may give the class away.")
    if wanted == "auto" and (sizes_differ or protocol.startswith("mstar")):
        return min(USUAL_CROP, side)
    return wanted if isinstance(wanted, int) else None

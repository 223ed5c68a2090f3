"""Putting an image's polarisations and dates in the order that a model or a data set has."""

import itertools
import logging
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from sarforge.errors import DataError
from sarforge.io.image import SarImage
from sarforge.io.polarisation import in_standard_order, is_stack, polarisation_of, tag_of
from sarforge.io.scene import Scene

Layout = tuple[str, ...]
"""The name of each channel. In a model's record, "" stands for a channel without a name."""
logger = logging.getLogger(__name__)


def common_layouts(counts: Iterable[Mapping[Layout, int]]) -> tuple[Layout, ...]:
    """One order for each set of polarisations: the one that most images have."""
    total = sum(map(Counter, counts), Counter[Layout]())
    ranked = sorted(total, key=lambda names: (-total[names], list(names) != _standard(names)))
    orders: dict[tuple[str, ...], Layout] = {}
    for names in ranked:
        orders.setdefault(tuple(sorted(names)), names)
    return tuple(orders.values())


def _standard(names: Sequence[str]) -> list[str]:
    return in_standard_order(names) if all(names) else list(names)


def canonical_order(names: Layout, count: int) -> list[int]:
    """Indices of the channels in the order that a network which joins them sees.

    Polarisations come as HH, HV, VH, VV, or as VV, VH, date by date. Channels without a name stay
    in the order given.
    """
    if len(set(names) - {""}) < count:
        return list(range(count))
    return [names.index(name) for name in in_standard_order(names)]


def order_as_in(layouts: Iterable[Layout], names: Layout) -> list[int] | None:
    """Indices into `names` that give the layout which holds the same polarisations, if any."""
    same = (layout for layout in layouts if names and sorted(layout) == sorted(names))
    return next(([names.index(name) for name in layout] for layout in same), None)


def _order_by_place(layout: Layout, names: Layout) -> list[int] | None:
    """For stacks that name their images differently: the first of one is the first of the other."""
    if not (is_stack(layout) and is_stack(names)):
        return None
    are_polarised = all(map(polarisation_of, (*layout, *names)))

    def places(channels: Layout) -> Layout:
        are_ranked = all(re.fullmatch(r"t\d+", tag_of(name)) for name in channels)
        tags = [*dict.fromkeys(map(tag_of, _standard(channels) if are_ranked else channels))]
        return tuple(
            f"{polarisation_of(n) * are_polarised}{tags.index(tag_of(n))}" for n in channels
        )

    return order_as_in([places(layout)], places(names)) if len(layout) == len(names) else None


def order_of_dates(layouts: Iterable[Layout], names: Layout) -> list[int]:
    """Indices that put a stack date by date, and each date's polarisations as in a layout."""
    standard, order, layouts = canonical_order(names, len(names)), [], list(layouts)
    for _, members in itertools.groupby(standard, lambda index: tag_of(names[index])):
        date = list(members)
        within = order_as_in(layouts, tuple(polarisation_of(names[index]) for index in date))
        order += [date[index] for index in within] if within else date
    return order


def pick_channels(image: SarImage, indices: Sequence[int]) -> SarImage:
    """The image with those channels, and their names and noise, in that order."""
    if list(indices) == list(range(len(image.data))):
        return image
    names = tuple(image.polarisations[i] for i in indices) if image.polarisations else ()
    noise = None if image.noise is None else image.noise[list(indices)]
    return replace(image, data=image.data[list(indices)], polarisations=names, noise=noise)


def pick_scene_channels(scene: Scene, indices: Sequence[int]) -> Scene:
    """As `pick_channels`, without reading a pixel."""
    return scene if list(indices) == list(range(scene.shape[0])) else scene.only(indices)


def in_common_order(images: Sequence[SarImage]) -> list[SarImage]:
    """The images of one data set with their channels in one order. Raises if they differ."""
    layouts = common_layouts({image.polarisations: 1} for image in images if image.polarisations)
    first = next((image for image in images if image.polarisations), images[0])
    ordered, renamed = [], []
    for image in images:
        order = order_as_in(layouts[:1], image.polarisations)
        if layouts and not order and (by_place := _order_by_place(layouts[0], image.polarisations)):
            renamed.append(image)
            image = replace(pick_channels(image, by_place), polarisations=layouts[0])
            order = list(range(len(by_place)))
        is_other = image.polarisations and order is None and len(image.data) > 1
        if len(image.data) != len(first.data) or is_other:
            other = ",".join(layouts[0]) if is_other else len(first.data)
            raise DataError(
                f"{image.source}: has {_described(image.polarisations, len(image.data))}, and "
                f"others have {other}. Choose common ones with --polarisations."
            )
        ordered.append(pick_channels(image, order) if order else image)
    if renamed:
        logger.warning(
            "%s: has the bands %s, and others have %s. In %d such stacks, they are matched by "
            "their order in the file.",
            *(renamed[0].source, ",".join(renamed[0].polarisations), ",".join(layouts[0])),
            len(renamed),
        )
    return ordered


def _described(names: Layout, count: int) -> str:
    return f"{count} channel{'s' * (count != 1)}" + (f" ({','.join(names)})" if names else "")


@dataclass(frozen=True)
class ChannelRule:
    """Which of an image's channels a model gets, and in which order."""

    width: int
    """The network's channels. With 1, each polarisation goes through on its own."""
    layouts: tuple[Layout, ...] = ()
    """What it was trained on."""
    is_strict: bool = False
    """True for a trained head, whose answer means nothing on other polarisations."""
    joins: bool = False
    """True if the network takes any channels together, whatever it was trained on."""

    def select(
        self, names: Layout, count: int, source: str = "", for_maps: bool = False
    ) -> tuple[list[int], str]:
        """Indices of the channels, and a warning or "". Raises if the image cannot suit.

        With `for_maps`, channels that go through on their own stay in the file's order, as the
        planes of their reflectivity do.
        """
        if self.joins and not self.is_strict:
            return canonical_order(names, count), ""
        named = [layout for layout in self.layouts if all(layout)]
        is_known = bool(named) and len(named) == len(self.layouts)
        trained = " or ".join(map(",".join, named)) or f"{self.width} channels"
        differs = f"has {_described(names, count)}, and the model was trained on {trained}"
        source = source or "The image"
        unsuitable = DataError(
            f"{source}: {differs}. Give it those polarisations, or train on these."
        )
        if self.width == 1:
            seen = {polarisation_of(name) for layout in named for name in layout}
            order = order_as_in([*named, tuple(_standard(names))], names) or list(range(count))
            order = sorted(order) if for_maps else order
            if not (self.is_strict and is_known and any(map(polarisation_of, names))):
                return order, ""
            if kept := [index for index in order if polarisation_of(names[index]) in seen]:
                return kept, ""
            raise unsuitable
        if fitting := [layout for layout in named if set(layout) <= set(names)]:
            order = [names.index(name) for name in max(fitting, key=len)]
            lost = {*map(tag_of, names)} - {tag_of(names[index]) for index in order}
            return order, f"{differs}, so its other dates are left out." * bool(lost)
        if by_place := next(filter(None, (_order_by_place(x, names) for x in named)), None):
            return by_place, f"{differs}, so its bands are matched by their order. Check it."
        as_stored = list(range(count))
        if count > self.width:
            raise DataError(
                f"{source} has {count} channels, and the model takes at most {self.width}."
            )
        if ("",) * count in self.layouts or not self.layouts:
            if self.is_strict and is_stack(names):
                return as_stored, (
                    "is a stack, and the model records no names for its bands, so they are taken "
                    "in the file's order. Check that the labelled stacks had the same."
                )
            is_usual = list(names) == _standard(names)
            unsure = f"has {','.join(names)} in an unusual order, and the model records none."
            return as_stored, "" if is_usual else f"{unsure} Check it, or give --polarisations."
        if not names and (alike := [layout for layout in named if len(layout) == count]):
            guess = f"names no polarisations, so they are taken as {','.join(alike[0])}."
            fix = "in the file" if is_stack(alike[0]) else "with --polarisations"
            return as_stored, f"{guess} Name them {fix}."
        if self.is_strict and is_known:
            raise unsuitable
        return order_as_in([tuple(_standard(names))], names) or as_stored, f"{differs}."

"""Putting an image's polarisations in the order that a model or a data set has."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from sarforge.errors import DataError
from sarforge.io.image import SarImage
from sarforge.io.polarisation import POLARISATIONS, in_standard_order
from sarforge.io.scene import Scene

Layout = tuple[str, ...]
"""The polarisation of each channel. In a model's record, "" stands for a channel without a name."""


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

    Polarisations come as HH, HV, VH, VV, or as VV, VH. Dates, and channels without a name, stay in
    the order given.
    """
    if len(set(names) & set(POLARISATIONS)) < count:
        return list(range(count))
    return [names.index(name) for name in in_standard_order(names)]


def order_as_in(layouts: Iterable[Layout], names: Layout) -> list[int] | None:
    """Indices into `names` that give the layout which holds the same polarisations, if any."""
    same = (layout for layout in layouts if names and sorted(layout) == sorted(names))
    return next(([names.index(name) for name in layout] for layout in same), None)


def pick_channels(image: SarImage, indices: Sequence[int]) -> SarImage:
    if list(indices) == list(range(len(image.data))):
        return image
    names = tuple(image.polarisations[i] for i in indices) if image.polarisations else ()
    noise = None if image.noise is None else image.noise[list(indices)]
    return replace(image, data=image.data[list(indices)], polarisations=names, noise=noise)


def pick_scene_channels(scene: Scene, indices: Sequence[int]) -> Scene:
    return scene if list(indices) == list(range(scene.shape[0])) else scene.only(indices)


def in_common_order(images: Sequence[SarImage]) -> list[SarImage]:
    """The images of one data set with their channels in one order. Raises if they differ."""
    layouts = common_layouts({image.polarisations: 1} for image in images if image.polarisations)
    first = next((image for image in images if image.polarisations), images[0])
    ordered = []
    for image in images:
        order = order_as_in(layouts[:1], image.polarisations)
        is_other = image.polarisations and order is None and len(image.data) > 1
        if len(image.data) != len(first.data) or is_other:
            other = ",".join(layouts[0]) if is_other else len(first.data)
            raise DataError(
                f"{image.source}: has {_described(image.polarisations, len(image.data))}, and "
                f"others have {other}. Choose common ones with --polarisations."
            )
        ordered.append(pick_channels(image, order) if order else image)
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
            seen = {name for layout in named for name in layout}
            order = order_as_in([*named, tuple(_standard(names))], names) or list(range(count))
            order = sorted(order) if for_maps else order
            if not (self.is_strict and is_known and names):
                return order, ""
            if kept := [index for index in order if names[index] in seen]:
                return kept, ""
            raise unsuitable
        if fitting := [layout for layout in named if set(layout) <= set(names)]:
            return [names.index(name) for name in max(fitting, key=len)], ""
        as_stored = list(range(count))
        if count > self.width:
            raise DataError(
                f"{source} has {count} channels, and the model takes at most {self.width}."
            )
        if ("",) * count in self.layouts or not self.layouts:
            is_usual = list(names) == _standard(names)
            unsure = f"has {','.join(names)} in an unusual order, and the model records none."
            return as_stored, "" if is_usual else f"{unsure} Check it, or give --polarisations."
        if not names and (alike := [layout for layout in named if len(layout) == count]):
            guess = f"names no polarisations, so they are taken as {','.join(alike[0])}."
            return as_stored, f"{guess} Name them with --polarisations."
        if self.is_strict and is_known:
            raise unsuitable
        return order_as_in([tuple(_standard(names))], names) or as_stored, f"{differs}."

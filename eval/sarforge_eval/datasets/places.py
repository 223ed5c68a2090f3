"""Splitting overlapping chips by place, from the scene and position in their names."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from sarforge_eval.datasets.label_table import Entry

_POSITION = re.compile(r"(.*)[-_][xy]?(\d{1,9})[-_][xy]?(\d{1,9})\.\w+", re.IGNORECASE)


class Place(NamedTuple):
    """Where in which scene a chip was cut, as its file's name says."""

    scene: str
    first: int
    second: int


def place_of(entry: Entry) -> Place | None:
    """From a name such as forest_BBE7_HH_33422_15718.npy. A leading class is no part of a scene."""
    match = _POSITION.fullmatch(entry.uri.rpartition("/")[2])
    if match is None:
        return None
    scene = match[1].casefold().removeprefix(entry.label.casefold())
    return Place(scene, int(match[2]), int(match[3]))


def split_by_place(entries: Sequence[Entry], side: int) -> tuple[list[Entry], list[Entry]]:
    """The first half of each class, in order of scene and position, and the second half.

    A chip is dropped from the first half if it shares a pixel with any chip of the second.
    """
    places = {entry: place for entry in entries if (place := place_of(entry))}
    by_class = defaultdict(list)
    for entry in sorted(places, key=places.__getitem__):
        by_class[entry.label].append(entry)
    test = [entry for chips in by_class.values() for entry in chips[len(chips) // 2 :]]
    cells = defaultdict(list)
    for place in map(places.__getitem__, test):
        cells[place.scene, place.first // side, place.second // side].append(place)

    def overlaps(place: Place) -> bool:
        return any(
            max(abs(other.first - place.first), abs(other.second - place.second)) < side
            for i in (-1, 0, 1)
            for j in (-1, 0, 1)
            for other in cells[place.scene, place.first // side + i, place.second // side + j]
        )

    train = [entry for chips in by_class.values() for entry in chips[: len(chips) // 2]]
    return sorted(entry for entry in train if not overlaps(places[entry])), sorted(test)

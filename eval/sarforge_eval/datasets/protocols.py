"""Protocols: which chips give the labels, and which are scored."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

from sarforge.errors import DataError
from sarforge.io.labels.legend import fold
from sarforge_eval.datasets.label_table import Entry
from sarforge_eval.datasets.places import place_of, split_by_place

Protocol = Literal[
    "auto", "mstar-soc", "mstar-mixed", "mstar-depression", "train-test", "pool", "by-place"
]
_SOC_CLASSES = {"2s1", "bmp2", "brdm2", "btr60", "btr70", "d7", "t62", "t72", "zil131", "zsu234"}


@dataclass(frozen=True)
class Split:
    """The chips to take labels from and to score, and the protocol that chose them."""

    protocol: str
    train: Sequence[Entry]
    test: Sequence[Entry] | None
    """None if each draw is scored on the rest of `train`."""


def _at(entries: Sequence[Entry], *angles_deg: int) -> list[Entry]:
    return [entry for entry in entries if entry.depression_deg in angles_deg]


def _in(entries: Sequence[Entry], split: str) -> list[Entry]:
    return [entry for entry in entries if entry.split == split]


def _labels(entries: Sequence[Entry]) -> set[str]:
    return {entry.label for entry in entries}


def _detect(entries: Sequence[Entry], side: Callable[[], int]) -> str:
    angles = {entry.depression_deg for entry in entries} - {None}
    if len(angles) > 1:
        return "mstar-soc" if angles == {15, 17} else "mstar-mixed"
    if _in(entries, "test") or _in(entries, "validation"):
        return "mstar-soc" if set(map(fold, _labels(entries))) == _SOC_CLASSES else "train-test"
    # Counters such as chip_3_17 look like positions, but leave a class nothing to learn from.
    if all(map(place_of, entries)):
        train, _ = split_by_place(entries, side())
        if _labels(train) == _labels(entries) and len(train) > len(entries) / 4:
            return "by-place"
    return "pool"


def split_chips(entries: Sequence[Entry], protocol: str, side: Callable[[], int]) -> Split:
    """`side` gives the size of a chip, which only a split by place needs."""
    protocol = _detect(entries, side) if protocol == "auto" else protocol
    train: Sequence[Entry]
    if protocol in ("pool", "mstar-mixed"):
        return Split(protocol, entries, None)
    if protocol == "by-place":
        if nameless := [entry for entry in entries if not place_of(entry)]:
            raise DataError(
                f"{nameless[0].uri}: a split by place needs names such as SCENE_ROW_COL.npy. "
                "Or list the chips in a CSV file with a split column."
            )
        train, test = split_by_place(entries, side())
        needs = "chips of each class that do not overlap"
    elif protocol == "mstar-depression":
        shared = _labels(_at(entries, 17)) & _labels(_at(entries, 30, 45))
        kept = [entry for entry in entries if entry.label in shared]
        train, test, needs = _at(kept, 17), _at(kept, 30, 45), "17_DEG, 30_DEG and 45_DEG folders"
    elif protocol == "mstar-soc" and _at(entries, 17):
        train, test, needs = _at(entries, 17), _at(entries, 15), "17_DEG and 15_DEG folders"
    else:
        train, test = _in(entries, "train"), _in(entries, "test") or _in(entries, "validation")
        needs = "a train and a test split"
    if not train or not test:
        raise DataError(f"The protocol {protocol} needs {needs}, and the data has none.")
    return _checked(Split(protocol, train, test))


def split_for_validation(entries: Sequence[Entry], side: Callable[[], int]) -> Split:
    """A split of the chips that `split_chips` draws its labels from."""
    train, validation = _in(entries, "train"), _in(entries, "validation")
    if train and validation:
        return _checked(Split("train-test", train, validation))
    if any(entry.depression_deg for entry in entries):
        train = [entry for entry in _at(entries, 17) if entry.split != "test"]
    elif any(entry.split for entry in entries):
        train = train or validation
    else:
        train = list(split_chips(entries, "auto", side).train)
    if not train:
        raise DataError("The data has only test chips, which must not guide training or a sweep.")
    return split_chips([entry._replace(split=None) for entry in train], "auto", side)


def _checked(split: Split) -> Split:
    train, test = _labels(split.train), _labels(split.test or ())
    if train != test:
        sides = (("labelled", train - test), ("scored", test - train))
        odd = "; ".join(f"only the {s} one has {', '.join(sorted(n))}" for s, n in sides if n)
        raise DataError(f"The classes differ between the splits: {odd}. Make them the same.")
    return split

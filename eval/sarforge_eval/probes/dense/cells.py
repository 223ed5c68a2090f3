"""A share of the labels: seeded draws of square cells."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from itertools import chain, zip_longest

import numpy as np
import torch

from sarforge.io.labels import UNLABELLED
from sarforge_eval.datasets.scenes import Region

CELL = 32


def labelled_cells(regions: Sequence[Region]) -> list[tuple[int, int, int]]:
    """(region, first row, first column) of each cell that holds a label."""
    cells = []
    for index, region in enumerate(regions):
        any_known = region.known
        for axis, size in enumerate(region.labels.shape):
            any_known = np.logical_or.reduceat(any_known, np.arange(0, size, CELL), axis)
        cells += [(index, row, col) for row, col in (CELL * np.argwhere(any_known)).tolist()]
    return cells


class LabelledCrops:
    """Draws crops of `shape` that hold labels, with torch's generator.

    With a `stride`, a crop starts on that grid and holds a whole labelled cell. Without, it starts
    anywhere and holds a labelled pixel, so it may be smaller than a cell.
    """

    def __init__(self, regions: Sequence[Region], shape: Sequence[int], stride: int = 1) -> None:
        self.regions, self.shape, self.stride = regions, shape, stride
        self.cells = labelled_cells(regions)

    def draw(self) -> tuple[int, int, int]:
        """The crop's region, and its first row and column in strides."""
        index, top, left = self.cells[_below(len(self.cells))]
        region, stride, held = self.regions[index], self.stride, CELL
        if stride == 1:
            known = np.argwhere(region.known[top : top + CELL, left : left + CELL])
            (top, left), held = (known[_below(len(known))] + np.array([top, left])).tolist(), 1

        def start(first: int, side: int, size: int) -> int:
            wanted = first // stride - _below((side - held) // stride + 1)
            return max(0, min(wanted, -(-size // stride) - side // stride))

        row, col = map(start, (top, left), self.shape, region.labels.shape)
        return index, row, col


def _below(count: int) -> int:
    return int(torch.randint(count, ()))


def keep_fraction(regions: Sequence[Region], fraction: float, seed: Sequence[int]) -> list[Region]:
    """The regions with labels in that share of their cells, and in one at least.

    For one seed, a larger share only adds cells. Regions left without labels are dropped.
    """
    cells = labelled_cells(regions)
    order = np.random.default_rng(seed).permutation(len(cells))
    chosen = defaultdict(list)
    for index, row, col in (cells[i] for i in order[: max(1, round(fraction * len(cells)))]):
        chosen[index].append((row, col))
    kept = []
    for index in sorted(chosen):
        inside = np.zeros(regions[index].labels.shape, bool)
        for row, col in chosen[index]:
            inside[row : row + CELL, col : col + CELL] = True
        kept.append(regions[index].only(inside))
    return kept


Cell = tuple[int, int, int]
"""Region, first row and first column."""


def class_pixels(labels: np.ndarray) -> np.ndarray:
    """The count of every class index that a mask can hold."""
    return np.bincount(labels.ravel(), minlength=UNLABELLED + 1)[:UNLABELLED]


def cells_by_class(regions: Sequence[Region], rng: np.random.Generator) -> list[list[Cell]]:
    """Shuffled groups. A cell goes with the class of whose pixels it holds the largest share."""
    totals = np.maximum(sum(class_pixels(region.labels) for region in regions), 1)
    cells, groups = labelled_cells(regions), dict[int, list[Cell]]()
    for index, row, col in (cells[i] for i in rng.permutation(len(cells))):
        shares = class_pixels(regions[index].labels[row : row + CELL, col : col + CELL]) / totals
        groups.setdefault(int(shares.argmax()), []).append((index, row, col))
    return [groups[label] for label in sorted(groups)]


def in_turn(groups: Sequence[Sequence[Cell]]) -> list[Cell]:
    """The first cell of every group, then the second, and so on."""
    return [cell for cell in chain.from_iterable(zip_longest(*groups)) if cell is not None]


def only_in(regions: Sequence[Region], cells: Collection[Cell]) -> list[Region]:
    """Every region, with labels only in `cells`."""
    inside = [np.zeros(region.labels.shape, bool) for region in regions]
    for index, row, col in cells:
        inside[index][row : row + CELL, col : col + CELL] = True
    return [region.only(kept) for region, kept in zip(regions, inside, strict=True)]

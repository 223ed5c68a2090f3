"""A share of the labels: seeded draws of square cells."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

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

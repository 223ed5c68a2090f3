"""Where a scene's tiles lie."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

from sarforge.io.image import Window


def _starts(size: int, side: int, stride: int) -> range:
    margin = (size - side) % stride // 2
    return range(margin, size - side + 1, stride)


def _even_parts(starts: range, most: int) -> list[range]:
    parts = math.ceil(len(starts) / most)
    cuts = [len(starts) * part // parts for part in range(parts + 1)]
    return [starts[first:end] for first, end in itertools.pairwise(cuts)]


@dataclass(frozen=True)
class Grid:
    """Equal tiles, in the file's axis order."""

    rows: range
    """First row of each row of tiles."""
    cols: range
    shape: tuple[int, int]

    @classmethod
    def centred(cls, area: Window, tile: int, overlap: int) -> "Grid":
        """As many tiles as fit. Along an axis that is shorter than `tile`, a tile spans it."""
        shape = min(area.rows, tile), min(area.cols, tile)
        rows = _starts(area.rows, shape[0], tile - overlap)
        cols = _starts(area.cols, shape[1], tile - overlap)
        return cls(
            range(area.row + rows.start, area.row + rows.stop, rows.step),
            range(area.col + cols.start, area.col + cols.stop, cols.step),
            shape,
        )

    def __len__(self) -> int:
        return len(self.rows) * len(self.cols)

    def __iter__(self) -> Iterator[Window]:
        return (Window(row, col, *self.shape) for row in self.rows for col in self.cols)

    @property
    def area(self) -> Window:
        """The least window that holds every tile. `centred` gives the grid back from it."""
        row, col = self.rows[0], self.cols[0]
        return Window(
            row, col, self.rows[-1] - row + self.shape[0], self.cols[-1] - col + self.shape[1]
        )

    def split(self, most: int) -> list["Grid"]:
        """Parts of at most `most` tiles, as wide as can be, since files store whole rows."""
        across = _even_parts(self.cols, most)
        down = _even_parts(self.rows, most // max(map(len, across)))
        return [Grid(rows, cols, self.shape) for rows in down for cols in across]

"""The one place where images are cut into windows.

`Grid` gives tiles of one size, for shards and embeddings. `Tiling` gives overlapping tiles for a
network, whose maps `blend` joins. `even_windows` gives parts that do not overlap.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, product

import numpy as np
from pydantic import Field

from sarforge.core.settings import Settings
from sarforge.io.image import SarImage, Window

Maps = dict[str, np.ndarray]
"""Named float32 arrays of (depth, rows, cols)."""
# Tiles start on the grid of a network's poolings, so that neighbours agree where they overlap.
_GRID = 32


def _windows(rows: Sequence[range], cols: Sequence[range]) -> list[Window]:
    return [Window(r.start, c.start, len(r), len(c)) for r, c in product(rows, cols)]


def even_spans(length: int, count: int) -> list[range]:
    """`count` parts of an axis, as equal as can be."""
    return [range(*ends) for ends in pairwise(length * i // count for i in range(count + 1))]


def even_windows(shape: Sequence[int], side: int) -> list[Window]:
    """The fewest parts of (rows, cols) that have no side over `side`, row by row."""
    return _windows(*(even_spans(length, -(-length // side)) for length in shape))


def even_step(length: int, most: int) -> int:
    """The step of the fewest tiles that cover an axis, rounded up to the grid of 32 pixels.

    It divides only positive numbers, as ONNX must when `length` is not known beforehand.
    """
    count = (length + most - 1) // most
    return ((length + count - 1) // count + _GRID - 1) // _GRID * _GRID


def cut(image: SarImage, window: Window, valid: np.ndarray | None = None) -> SarImage:
    """A window of an image in memory. `valid` replaces the image's own."""
    valid = image.valid if valid is None else valid
    valid = None if valid is None else valid[window.slices]
    return replace(image, data=image.data[:, *window.slices], valid=valid, georeference=None)


def centre_window(shape: Sequence[int], side: int) -> Window:
    """At most `side` square, in the middle of an image whose shape ends in rows and columns."""
    rows, cols = min(side, shape[-2]), min(side, shape[-1])
    return Window((shape[-2] - rows) // 2, (shape[-1] - cols) // 2, rows, cols)


@dataclass(frozen=True)
class Grid:
    """Tiles of one size."""

    rows: Sequence[int]
    """The first row of each row of tiles."""
    cols: Sequence[int]
    shape: tuple[int, int]

    @classmethod
    def covering(cls, area: Window, tile: int, overlap: int = 0) -> "Grid":
        """The last tile of a row or column moves inwards. A shorter axis is spanned by one tile."""
        shape = min(area.rows, tile), min(area.cols, tile)
        rows, cols = (
            [*range(span.start, span.stop - side, tile - overlap), span.stop - side]
            for span, side in zip(area.slices, shape, strict=True)
        )
        return cls(rows, cols, shape)

    @classmethod
    def centred(cls, area: Window, tile: int, overlap: int) -> "Grid":
        """Only the tiles that fit side by side, in the middle. This one leaves out a margin."""
        shape, step = (min(area.rows, tile), min(area.cols, tile)), tile - overlap
        rows, cols = (
            range(
                span.start + (span.stop - span.start - side) % step // 2, span.stop - side + 1, step
            )
            for span, side in zip(area.slices, shape, strict=True)
        )
        return cls(rows, cols, shape)

    def __len__(self) -> int:
        return len(self.rows) * len(self.cols)

    def __iter__(self) -> Iterator[Window]:
        return (Window(row, col, *self.shape) for row in self.rows for col in self.cols)

    @property
    def area(self) -> Window:
        """The least window that holds every tile. `covering` gives the grid back from it."""
        row, col = self.rows[0], self.cols[0]
        return Window(
            row, col, self.rows[-1] - row + self.shape[0], self.cols[-1] - col + self.shape[1]
        )

    def own_part(self, tile: Window) -> tuple[slice, slice]:
        """The part of a tile that no earlier tile holds, so that a sum counts each pixel once."""
        rows, cols = (
            slice(starts[i - 1] + side - start if (i := starts.index(start)) else 0, None)
            for starts, start, side in zip(
                (self.rows, self.cols), tile[:2], self.shape, strict=True
            )
        )
        return rows, cols

    def split(self, most: int) -> list["Grid"]:
        """Parts of at most `most` tiles, as wide as can be, since files store whole rows."""
        across = even_spans(len(self.cols), -(-len(self.cols) // most))
        down = even_spans(len(self.rows), -(-len(self.rows) // (most // max(map(len, across)))))
        return [
            Grid(self.rows[rows.start : rows.stop], self.cols[cols.start : cols.stop], self.shape)
            for rows, cols in product(down, across)
        ]


class Tiling(Settings):
    """How a large image is cut into overlapping tiles, whose maps are then blended."""

    tile: int = Field(512, ge=_GRID, le=4096)
    """The most pixels from one tile's start to the next."""
    overlap: int = Field(32, ge=0, le=1024)
    """Pixels that neighbours share, and over which one fades into the other."""

    def spans(self, length: int) -> list[range]:
        """The fewest tiles that cover an axis, made as equal as the grid allows."""
        inner = max(length - self.overlap, 1)
        step = max(even_step(inner, self.tile), self.overlap + -self.overlap % _GRID)
        return [range(s, min(s + step + self.overlap, length)) for s in range(0, inner, step)]

    def windows(self, shape: Sequence[int]) -> list[Window]:
        """The tiles of (rows, cols), row by row."""
        return _windows(*map(self.spans, shape))


def _fade_in(overlap: int) -> np.ndarray:
    """Nearly 0 over a tile's outermost pixels, which padding distorts. With its mirror, 1."""
    position = np.clip(((np.arange(overlap) + 0.5) / max(overlap, 1) - 0.125) / 0.75, 0, 1)
    return (np.sin(position * np.pi / 2) ** 2).astype(np.float32)


def blend(
    shape: tuple[int, int], tiling: Tiling, compute: Callable[[Window], Maps]
) -> Iterator[tuple[Window, Maps]]:
    """Finished blocks that cover `shape` once, from `compute` of each overlapping tile.

    Only the strips that wait for a neighbour are kept: `overlap` rows across the image.
    """
    overlap, fade = tiling.overlap, _fade_in(tiling.overlap)
    above: dict[int, Maps] = {}
    for rows in tiling.spans(shape[0]):
        left: Maps = {}
        for cols in tiling.spans(shape[1]):
            computed = compute(Window(rows.start, cols.start, len(rows), len(cols)))
            height = len(rows) - overlap * (rows.stop < shape[0])
            width = len(cols) - overlap * (cols.stop < shape[1])
            block, waiting = {}, above.setdefault(cols.start, {})
            for name, tile in computed.items():
                tile = tile.astype(np.float32)
                if cols.start:
                    tile[..., :overlap] += (1 - fade) * (left[name] - tile[..., :overlap])
                tile, left[name] = tile[..., :width], tile[..., width:]
                if rows.start:
                    tile[:, :overlap] += (1 - fade[:, None]) * (waiting[name] - tile[:, :overlap])
                block[name], waiting[name] = tile[:, :height], tile[:, height:].copy()
            yield Window(rows.start, cols.start, height, width), block


def assembled(blocks: Iterable[tuple[Window, Maps]], shape: tuple[int, ...]) -> Maps:
    """Whole maps of `shape`, (rows, cols), from the blocks of `blend`."""
    whole: Maps = {}
    for window, maps in blocks:
        for name, block in maps.items():
            if name not in whole:
                whole[name] = np.empty((len(block), *shape), np.float32)
            whole[name][:, *window.slices] = block
    return whole

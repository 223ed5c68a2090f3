"""Overlapping tiles, and blending their results without holding the whole image."""

from collections.abc import Callable, Iterator

import numpy as np
from pydantic import Field

from sarforge.core.settings import Settings
from sarforge.io.image import Window

Maps = dict[str, np.ndarray]
"""Named float32 arrays of (depth, rows, cols)."""
# Tiles start on the grid of a network's poolings, so that neighbours agree where they overlap.
_GRID = 32


class Tiling(Settings):
    tile: int = Field(512, ge=_GRID, le=4096)
    """The most pixels from one tile's start to the next."""
    overlap: int = Field(32, ge=0, le=1024)
    """Pixels that neighbours share, and over which one fades into the other."""

    def spans(self, length: int) -> list[range]:
        """The fewest tiles that cover an axis, made as equal as the grid allows."""
        inner = max(length - self.overlap, 1)
        step = max(-(-inner // -(-inner // self.tile)), self.overlap)
        step += -step % _GRID
        return [range(s, min(s + step + self.overlap, length)) for s in range(0, inner, step)]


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

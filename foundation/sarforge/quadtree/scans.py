"""Paths that visit every site of a grid once, as (sites, 2) int32 rows and columns."""

from collections.abc import Iterator

import numpy as np

from sarforge.quadtree.jit import compiled


@compiled
def hilbert(rows: int, cols: int) -> np.ndarray:
    """The Hilbert curve of the least power-of-two square that holds the grid, where it is on it."""
    path = np.empty((rows * cols, 2), np.int32)
    side = 1
    while side < max(rows, cols):
        side *= 2
    # Squares still to visit: row, column, side and pose (bit 0: transposed; bit 1: half-turned).
    waiting = np.zeros((128, 4), np.int64)
    waiting[0, 2], depth, done = side, 1, 0
    while depth:
        depth -= 1
        row, col = waiting[depth, 0], waiting[depth, 1]
        half, pose = waiting[depth, 2] // 2, waiting[depth, 3]
        if half == 0:
            path[done, 0], path[done, 1] = row, col
            done += 1
            continue
        for down, across, turn in ((0, 1, 3), (1, 1, 0), (1, 0, 0), (0, 0, 1)):  # last first
            if pose & 1:
                down, across = across, down
            top, left = row + half * (down ^ pose >> 1), col + half * (across ^ pose >> 1)
            if top < rows and left < cols:
                waiting[depth, 0], waiting[depth, 1] = top, left
                waiting[depth, 2], waiting[depth, 3] = half, pose ^ turn
                depth += 1
    return path


@compiled
def zigzag(rows: int, cols: int) -> np.ndarray:
    """From the top left corner, up one diagonal and down the next."""
    path, done = np.empty((rows * cols, 2), np.int32), 0
    for diagonal in range(rows + cols - 1):
        top, bottom = max(0, diagonal - cols + 1), min(diagonal, rows - 1)
        for step in range(bottom - top + 1):
            row = top + step if diagonal % 2 else bottom - step
            path[done, 0], path[done, 1] = row, diagonal - row
            done += 1
    return path


def paths(rows: int, cols: int) -> Iterator[np.ndarray]:
    """Taken in both directions, they give two Hilbert scans and a zig-zag from every corner."""
    yield hilbert(rows, cols)
    yield zigzag(rows, cols)
    mirrored = zigzag(rows, cols)
    np.subtract(cols - 1, mirrored[:, 1], out=mirrored[:, 1])
    yield mirrored

"""Coarse tables over an image, such as calibration gains, and their values at each pixel."""

import numpy as np

from sarforge.io.image import Field as Field
from sarforge.io.image import Window


def constant(value: float) -> Field:
    """The same value at every pixel."""
    return lambda _: np.array(value, np.float32)


def moved(field: Field, row: int, col: int) -> Field:
    """`field`, seen from an image that starts at its (row, col)."""
    return lambda window: field(window._replace(row=window.row + row, col=window.col + col))


def along_cols(cols: np.ndarray, values: np.ndarray) -> Field:
    """Linear between the columns given, in any order, and level beyond them."""
    order = np.argsort(cols)
    return lambda at: np.interp(at.col + np.arange(at.cols), cols[order], values[order])


def between_rows(rows: np.ndarray, lines: list[Field]) -> Field:
    """Linear between fields that each hold at one row, and level beyond them."""
    order = np.argsort(rows)

    def field(window: Window) -> np.ndarray:
        wanted = window.row + np.arange(window.rows)
        position = np.interp(wanted, rows[order], np.arange(len(rows)))
        above = position.astype(int)
        below = np.minimum(above + 1, len(rows) - 1)
        needed = order[above[0] : below[-1] + 1]
        values = np.array([lines[index](window) for index in needed], np.float32)
        upper, lower = values[above - above[0]], values[below - above[0]]
        return np.asarray(upper + (lower - upper) * (position - above).astype("f4")[:, None])

    return field


def on_grid(rows: np.ndarray, cols: np.ndarray, table: np.ndarray) -> Field:
    """Bilinear in a (rows, cols) table. Its unknown entries are passed over."""
    known = np.isfinite(table)
    kept = np.flatnonzero(known.any(axis=1))
    if table.shape != (len(rows), len(cols)) or not len(kept):
        raise ValueError("a table is empty, or does not match its axes")
    return between_rows(rows[kept], [along_cols(cols[known[i]], table[i, known[i]]) for i in kept])


def pixels_at(coordinates: np.ndarray, of_pixels: np.ndarray) -> np.ndarray:
    """Where coordinates fall among evenly spaced pixels, whose own are `of_pixels`."""
    step = (of_pixels[-1] - of_pixels[0]) / max(len(of_pixels) - 1, 1)
    return np.asarray((coordinates - of_pixels[0]) / (step or 1))

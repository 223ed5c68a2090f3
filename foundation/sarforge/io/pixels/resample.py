"""Multilooking or resampling a scene to square pixels of a given size on the ground."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sarforge.errors import ReadError
from sarforge.io import geocoding
from sarforge.io.image import Window
from sarforge.io.scene import Pixels, Scene

MAX_ENLARGEMENT = 16
_SAME_SPACING = 0.02
_STRIP_PIXELS = 2**21


def _boxes(first: int, count: int, step: float, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Where each new pixel starts and ends among the old ones.

    A box is never under one pixel wide, which makes enlarging a linear interpolation.
    """
    centres, half = (first + 0.5 + np.arange(count)) * step, max(step, 1) / 2
    return (centres - half).clip(0, size - 0.5), (centres + half).clip(0, size)


def _box_means(values: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Along the last axis, counting the share of each pixel that a box covers."""
    firsts = starts.astype(int)
    total = np.zeros((*values.shape[:-1], len(starts)), np.float32)
    for offset in range(math.ceil((ends - firsts).max())):
        at = firsts + offset
        share = (np.minimum(at + 1, ends) - np.maximum(at, starts)).clip(0) / (ends - starts)
        total += values.take(at, axis=-1, mode="clip") * share.astype(np.float32)
    return total


def _averaged(
    read: Callable[[Window], np.ndarray], shape: tuple[int, ...], steps: tuple[float, ...]
) -> Callable[[Window], np.ndarray]:
    """`read` gives (layers, rows, cols) of the old grid; the result, of the new one."""

    def strip(window: Window) -> np.ndarray:
        rows, cols = map(_boxes, window[:2], window[2:], steps, shape)
        top, left = int(rows[0][0]), int(cols[0][0])
        area = Window(top, left, math.ceil(rows[1][-1]) - top, math.ceil(cols[1][-1]) - left)
        narrow = _box_means(read(area), cols[0] - left, cols[1] - left).swapaxes(1, 2)
        return _box_means(narrow, rows[0] - top, rows[1] - top).swapaxes(1, 2)

    def whole(window: Window) -> np.ndarray:
        height = max(1, int(_STRIP_PIXELS / (window.cols * steps[0] * steps[1])))
        end = window.row + window.rows
        tops = range(window.row, end, height)
        strips = [strip(window._replace(row=top, rows=min(height, end - top))) for top in tops]
        return np.concatenate(strips, axis=1)

    return whole


def resampled(scene: Scene, spacing_m: float) -> Scene:
    """Mean intensity over each new pixel, which is valid if over half of it was."""
    if scene.spacing is None:
        raise ReadError(
            f"{scene.source}: does not state its pixel spacing, so it cannot be brought to "
            f"{spacing_m:g} m. Leave out --spacing, or give the file a georeference."
        )
    stored = scene.spacing[::-1] if scene.transposed else scene.spacing
    row_step, col_step = steps = tuple(spacing_m / side for side in stored)
    if scene.kind != "complex" and max(abs(step - 1) for step in steps) < _SAME_SPACING:
        return scene
    if min(steps) < 1 / MAX_ENLARGEMENT:
        raise ReadError(
            f"{scene.source}: its pixels are {max(stored):.3g} m, over {MAX_ENLARGEMENT} times "
            f"the {spacing_m:g} m asked for. Check --spacing."
        )
    channels, *old = scene.shape
    rows, cols = (max(1, round(side / step)) for side, step in zip(old, steps, strict=True))

    def weighted(window: Window) -> np.ndarray:
        image = scene.read(window)
        intensity = image.intensity()
        # Zero in every channel is an undeclared border, which would darken its neighbours.
        return np.concatenate([intensity, intensity.any(axis=0, keepdims=True)], dtype=np.float32)

    means = _averaged(weighted, tuple(old), steps)

    def read_window(window: Window) -> Pixels:
        if min(window) < 0 or window.row + window.rows > rows or window.col + window.cols > cols:
            raise ReadError(f"{scene.source}: {window} is not inside its {rows} × {cols} pixels.")
        sums = means(window)
        valid = sums[-1] > 0.5
        intensity = np.divide(sums[:-1], sums[-1], out=np.zeros_like(sums[:-1]), where=valid)
        return intensity, None if valid.all() else valid

    def noise(window: Window) -> np.ndarray:
        assert scene.noise is not None
        return np.broadcast_to(scene.noise(window), (channels, window.rows, window.cols))

    return replace(
        scene,
        shape=(channels, rows, cols),
        kind="intensity",
        read_window=read_window,
        georeference=geocoding.rescaled(scene.georeference, row_step, col_step),
        spacing=(spacing_m, spacing_m),
        slant_range_spacing=None,
        tops_phase=None,
        calibration=None,
        noise=_averaged(noise, tuple(old), steps) if scene.noise else None,
    ).noting(f"Intensity is resampled to pixels of {spacing_m:g} m.")

"""Training images for a detector: mosaics of crops around targets and of background.

Most of a radar scene is empty, so whole images would spend most of a step on nothing. A mosaic
holds about ten crops, each with its own scale, orientation, gain and contrast.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from sarforge.io.boxes import Boxes
from sarforge.io.image import Window

_TARGET_SHARE = 0.65
_UNSCALED_SHARE = 0.25
"""Resampling smooths speckle, so some crops keep the pixels as they are."""
_MAX_SCALE, _MAX_STRETCH, _MAX_GAIN, _MAX_CONTRAST = 1.7, 1.15, 2.0, 1.3
_MIN_TARGET, _MIN_CROP, _ROOM = 4, 56, 1.25
_BLOCK, _SMOOTHED = 48, 8


def _texture(amplitude: Tensor) -> Tensor:
    """For each block of an image, how much its brightness varies beyond speckle."""
    smooth = F.avg_pool2d(amplitude.mean(0, keepdim=True).sqrt(), _SMOOTHED, ceil_mode=True)
    mean, square = (
        F.avg_pool2d(x, _BLOCK // _SMOOTHED, ceil_mode=True) for x in (smooth, smooth**2)
    )
    return (square - mean**2).clamp_min(0).sqrt()[0]


class Mosaics:
    """Draws mosaics from (channels, rows, cols) levelled amplitudes and their boxes."""

    def __init__(
        self, images: Sequence[Tensor], boxes: Sequence[Boxes], side: int, rng: np.random.Generator
    ) -> None:
        self.images, self.boxes, self.side, self.rng = images, boxes, side, rng
        targets = [own[own.counted] for own in boxes]
        self.owners = np.repeat(np.arange(len(images)), [len(own) for own in targets])
        self.targets = Boxes.joined(targets)
        # The targets of one image are alike, so a crowded image counts for less than their number.
        self.target_weights = np.bincount(self.owners)[self.owners] ** -0.5
        # False alarms come from coasts and buildings, so background is drawn by its texture.
        textures = [_texture(image).numpy().astype(float) for image in images]
        self.blocks = np.concatenate(
            [np.insert(np.argwhere(t >= 0), 0, index, 1) for index, t in enumerate(textures)]
        )
        weights = np.concatenate([texture.ravel() for texture in textures]) ** 2
        self.block_ends = np.cumsum(weights + weights.mean() / 8 + 1e-9)

    def draw(self) -> tuple[Tensor, Boxes]:
        """(channels, side, side) amplitude, and its boxes."""
        canvas, boxes = torch.zeros(len(self.images[0]), self.side, self.side), []
        # Only the first crop is sized for its target, so that is where large ones get their turn.
        first = self._pick(self.target_weights * self.targets.sizes.max(1))
        scale = max(self._scale(), self._scale(), key=np.prod)
        need = int(min(_ROOM * (self.targets.sizes[first] * scale).max(), self.side))
        for index, cell in enumerate(self._cells(max(need, _MIN_CROP))):
            target: int | None = first
            if index:
                scale, is_target = self._scale(), self.rng.random() < _TARGET_SHARE
                target = self._target(max(cell[2:]) / scale.max()) if is_target else None
            canvas[:, *cell.slices], own = self._crop(target, scale, cell.rows, cell.cols)
            boxes.append(own.moved(cell.col, cell.row))
        return _flipped(canvas, Boxes.joined(boxes), self.rng)

    def _jitter(self, most: float) -> float:
        return float(most ** self.rng.uniform(-1, 1))

    def _scale(self) -> np.ndarray:
        """Across and down."""
        if self.rng.random() < _UNSCALED_SHARE:
            return np.ones(2)
        return self._jitter(_MAX_SCALE) * self._jitter(_MAX_STRETCH) ** np.array([1, -1])

    def _target(self, longest: float) -> int | None:
        """One with no side over `longest`, if there is any."""
        weights = self.target_weights * (self.targets.sizes.max(1) <= longest)
        return self._pick(weights) if weights.any() else None

    def _pick(self, weights: np.ndarray) -> int:
        return int(self.rng.choice(len(weights), p=weights / weights.sum()))

    def _cells(self, need: int) -> Iterator[Window]:
        """Squares that fill the canvas. The first has a side of at least `need`."""
        side = self.side
        first = max(need, int(self.rng.integers(_MIN_CROP, 3 * _MIN_CROP)))
        first = side if first > side - _MIN_CROP // 2 else first
        yield Window(0, 0, first, first)
        if rest := side - first:
            yield from self._divided(Window(0, first, first, rest))
            yield from self._divided(Window(first, 0, rest, side))

    def _divided(self, area: Window) -> Iterator[Window]:
        row, col, rows, cols = area
        if (longer := max(rows, cols)) < self.rng.uniform(2, 3) * _MIN_CROP:
            yield area
            return
        cut = int(self.rng.integers(_MIN_CROP, longer - _MIN_CROP + 1))
        if rows > cols:
            parts = Window(row, col, cut, cols), Window(row + cut, col, rows - cut, cols)
        else:
            parts = Window(row, col, rows, cut), Window(row, col + cut, rows, cols - cut)
        for part in parts:
            yield from self._divided(part)

    def _crop(
        self, target: int | None, scale: np.ndarray, rows: int, cols: int
    ) -> tuple[Tensor, Boxes]:
        if target is None:
            block = np.searchsorted(self.block_ends, self.rng.uniform(0, self.block_ends[-1]))
            index, centre = self.blocks[block, 0], (self.blocks[block, :0:-1] + 0.5) * _BLOCK
            size = np.zeros(2)
        else:
            index = self.owners[target]
            centre, size = self.targets.centres[target], self.targets.sizes[target]
            scale = scale * max(1, min(_MIN_TARGET / (size * scale).min(), 1 / scale.min()))
        image, is_turned = self.images[index], self.rng.random() < 0.5
        shown = np.array([rows, cols] if is_turned else [cols, rows])
        span = np.maximum((shown / scale).round().astype(int), 1)
        start = centre - span / 2 + self.rng.uniform(-0.5, 0.5, 2) * np.maximum(span - size, 0)
        # A crop may reach a little past the image, which teaches what nodata looks like.
        spare, past = np.array(image.shape[:0:-1]) - span, self.rng.integers(0, 16)
        start = start.clip(np.minimum(spare, 0) - past, np.maximum(spare, 0) + past)
        window = Window(*start[::-1].round().astype(int).tolist(), *span[::-1].tolist())
        pixels = F.interpolate(
            _cut(image, window)[None], shown[::-1].tolist(), mode="bilinear", antialias=True
        )[0]
        pixels = (pixels * self._jitter(_MAX_GAIN)) ** self._jitter(_MAX_CONTRAST)
        boxes = self.boxes[index].within(window)
        boxes = replace(boxes, corners=boxes.corners * np.tile(shown / span, 2))
        if is_turned:
            pixels, boxes = pixels.mT, boxes.transposed()
        return _flipped(pixels, boxes, self.rng)


def _cut(image: Tensor, window: Window) -> Tensor:
    """A window that may reach past the image, where it is zero."""
    row, col, rows, cols = window
    crop = image.new_zeros(len(image), rows, cols)
    top, left = max(-row, 0), max(-col, 0)
    seen = image[:, row + top : max(row + rows, 0), col + left : max(col + cols, 0)]
    crop[:, top : top + seen.shape[1], left : left + seen.shape[2]] = seen
    return crop


def _flipped(pixels: Tensor, boxes: Boxes, rng: np.random.Generator) -> tuple[Tensor, Boxes]:
    corners = boxes.corners.copy()
    for axis, edges in ((2, [0, 2]), (1, [1, 3])):
        if rng.random() < 0.5:
            pixels, corners[:, edges] = (
                pixels.flip(axis),
                pixels.shape[axis] - corners[:, edges[::-1]],
            )
    return pixels, replace(boxes, corners=corners)

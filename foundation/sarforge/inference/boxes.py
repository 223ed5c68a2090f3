"""Running a detector over a scene of any size, so that each target is found once."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from sarforge.data.preprocess import Measured, measure_window
from sarforge.data.tiling import Tiling
from sarforge.io.boxes import Boxes
from sarforge.io.image import Window
from sarforge.io.scene import Scene
from sarforge.nets.base import Network

BOX_SCORES, BOX_CORNERS = "box_scores", "boxes"
SAME_TARGET_IOU = 0.45
_MAX_BOXES_IN_A_TILE = 5000
_CONTEXT, _MAX_OVERLAP = 96, 512
_SLACK = 16
"""Pixels by which two tiles may disagree on a target's centre."""


def box_tiling(largest: int) -> Tiling:
    """Tiles overlap so far that one of them shows a target of `largest` pixels whole."""
    return Tiling(tile=768, overlap=min(math.ceil((largest + _CONTEXT) / 32) * 32, _MAX_OVERLAP))


def without_duplicates(boxes: Boxes) -> Boxes:
    """The best of each group of overlapping boxes, whatever their classes, by falling score."""
    from torchvision.ops import nms

    corners, scores = torch.from_numpy(boxes.corners), torch.from_numpy(boxes.scores)
    return boxes[nms(corners, scores, SAME_TARGET_IOU).numpy()]


def centred_on(boxes: Boxes, flags: np.ndarray) -> np.ndarray:
    """The value of the (rows, cols) `flags` at the centre of each box."""
    cols, rows = boxes.centres.astype(int).clip(0, np.array(flags.shape[::-1]) - 1).T
    return flags[rows, cols]


def _peaks(scores: Tensor, corners: Tensor, threshold: float) -> Boxes:
    """From one image's maps: the boxes of the cells that score more than their neighbours."""
    scores, classes = scores.max(0)
    peaks = (scores >= threshold) & (scores == F.max_pool2d(scores[None], 3, 1, 1)[0])
    boxes = Boxes.of(corners[:, peaks].T.numpy(), classes[peaks].numpy(), scores[peaks].numpy())
    return boxes[np.argsort(-boxes.scores, kind="stable")[:_MAX_BOXES_IN_A_TILE]]


@torch.inference_mode()
def find_boxes(
    network: Network, tiles: Sequence[Measured], level: float, threshold: float
) -> list[Boxes]:
    """The detections in oriented tiles of one size, less duplicates and those in nodata."""
    pixels = torch.from_numpy(np.stack([np.abs(tile.pixels) for tile in tiles])) / level
    maps = network.predict(pixels.to(next(network.parameters()).device))
    found = []
    for tile, *own in zip(tiles, maps[BOX_SCORES].cpu(), maps[BOX_CORNERS].cpu(), strict=True):
        boxes = _peaks(own[0], own[1], threshold).clipped(tile.valid.shape)
        found.append(
            without_duplicates(boxes[centred_on(boxes, tile.valid) & (boxes.sizes > 0).all(1)])
        )
    return found


def own_boxes(found: Boxes, tile: Window, scene: Scene, overlap: int) -> Boxes:
    """Of an oriented tile's detections, those that it answers for, in the file's own pixels.

    They are centred in its own part, which ends a little past the middle of each overlap. So a
    target that the tile's edge cuts is left to the neighbour that shows it whole.
    """
    boxes = (found.transposed() if scene.transposed else found).moved(tile.col, tile.row)
    first, size = np.array([tile.col, tile.row]), np.array([tile.cols, tile.rows])
    rim = max(overlap / 2 - _SLACK, 0)
    low = first + rim * (first > 0)
    high = first + size - rim * (first + size < scene.shape[:0:-1])
    return boxes[((boxes.centres >= low) & (boxes.centres <= high)).all(1)]


def merged(tiles: Iterable[Boxes]) -> Boxes:
    """The detections of a scene from those of its tiles, of which two may hold the same target."""
    return without_duplicates(Boxes.joined([boxes for boxes in tiles if len(boxes)]))


def search_scene(
    network: Network, scene: Scene, level: float, threshold: float, tiling: Tiling
) -> Boxes:
    """Every target of a scene, by falling score, in the file's own pixels."""

    def in_tile(tile: Window) -> Boxes:
        (found,) = find_boxes(network, [measure_window(scene, tile)], level, threshold)
        return own_boxes(found, tile, scene, tiling.overlap)

    return merged(map(in_tile, tiling.windows(scene.shape[1:])))

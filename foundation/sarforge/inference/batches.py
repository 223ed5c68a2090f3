"""Applying a function to the tiles of a scene, on several threads, with results in order.

Torch, NumPy and GDAL release the interpreter's lock, so threads fill the cores with one copy of
the model. A tile on each core is faster than all cores on each operator.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass
from itertools import groupby
from typing import TypeVar

import numpy as np
import torch

from sarforge.data.preprocess import Measured, measure, tops_phase_of
from sarforge.io.image import SarImage, Window
from sarforge.io.scene import Scene

Item = TypeVar("Item")
Result = TypeVar("Result")
Arrays = dict[str, np.ndarray]
GPU_BATCH_PIXELS = 2**21
"""Of all channels together. Several workers with a batch each fit in the memory of one GPU."""


@dataclass(frozen=True)
class Tile:
    """A window of a scene, read and measured."""

    scene: Scene
    window: Window
    measured: Measured


TileFunction = Callable[[Sequence[Tile]], list[Arrays]]
"""Gives a result for each tile of a batch of one shape. Several threads call it at once."""


def in_threads(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> Iterator[Result]:
    """`map`, a few items ahead. The calling thread draws the items, and torch's threads are shared
    out among the others.
    """
    if threads <= 1:
        yield from map(function, items)
        return
    before, waiting = torch.get_num_threads(), deque[Future[Result]]()
    share = max(1, before // threads)
    pool = ThreadPoolExecutor(threads, "tiles", _use_threads, (share,))
    try:
        for item in items:
            waiting.append(pool.submit(function, item))
            if len(waiting) > 2 * threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(before)


def _use_threads(count: int) -> None:
    torch.get_num_threads()  # A thread's first call of torch would undo an earlier setting.
    torch.set_num_threads(count)


def _batches(windows: Iterable[Window], channels: int, pixels: int) -> Iterator[list[Window]]:
    for (rows, cols), group in groupby(windows, lambda window: (window.rows, window.cols)):
        alike, count = list(group), max(1, pixels // (channels * rows * cols))
        yield from (alike[start : start + count] for start in range(0, len(alike), count))


def map_tiles(
    scene: Scene,
    windows: Iterable[Window],
    function: TileFunction,
    device: torch.device | str = "cpu",
    threads: int = 1,
    batch_pixels: int = 0,
) -> Iterator[tuple[Window, Arrays]]:
    """Each window with its result, in order. Memory holds a few batches for each thread.

    A CPU gets batches of `batch_pixels`: by default single tiles, whose maps may fit its cache. A
    GPU gets one large batch at a time, while other threads prepare the next.
    """
    on_gpu = torch.device(device).type != "cpu"
    pixels = max(batch_pixels, GPU_BATCH_PIXELS * on_gpu)
    batches = list(_batches(windows, scene.shape[0], pixels))
    turn = threading.Lock() if on_gpu else nullcontext()

    def read(batch: list[Window]) -> list[tuple[Window, SarImage, np.ndarray | None]]:
        return [(at, scene.read(at), tops_phase_of(scene, at)) for at in batch]

    def compute(batch: list[tuple[Window, SarImage, np.ndarray | None]]) -> list[Arrays]:
        tiles = [Tile(scene, at, measure(image, phase)) for at, image, phase in batch]
        with turn:
            return function(tiles)

    # Only the calling thread reads, since a reader may keep a position in its file.
    results = in_threads(compute, map(read, batches), min(2 if on_gpu else threads, len(batches)))
    for found, batch in zip(results, batches, strict=True):
        yield from zip(batch, found, strict=True)

"""Putting the rows of blocks, which come shard by shard, into the batches of the plan."""

import queue
import threading
from collections import defaultdict
from collections.abc import Generator, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np
import torch

from sarforge.batch import Batch
from sarforge_platform.shards.sample import UNLABELLED
from sarforge_platform.stream.read import Block

T = TypeVar("T")
_BOOKKEEPING = ("step", "slot", "bad_shard")


def assemble(
    blocks: Iterable[Block], steps: range, slots: range
) -> Iterator[tuple[Batch, set[str]]]:
    """Each step's full batch, with the faults of any shards that were replaced in it."""
    waiting: dict[int, list[tuple[Block, np.ndarray]]] = defaultdict(list)
    blocks = iter(blocks)
    for step in steps:
        while sum(len(rows) for _, rows in waiting[step]) < len(slots):
            block = next(blocks)
            order = np.argsort(block["step"], kind="stable")
            needed_at, starts = np.unique(block["step"][order], return_index=True)
            for at, rows in zip(needed_at.tolist(), np.split(order, starts[1:]), strict=True):
                waiting[at].append((block, rows))
        parts = waiting.pop(step)
        faults = {text for block, rows in parts for text in block["bad_shard"][rows]}
        yield _batch(parts, slots), {line for text in faults for line in text.splitlines()}


def _batch(parts: list[tuple[Block, np.ndarray]], slots: range) -> Batch:
    columns = {
        name: np.empty((len(slots), *column.shape[1:]), column.dtype)
        for name, column in parts[0][0].items()
        if name not in _BOOKKEEPING
    }
    for block, rows in parts:
        for name, column in columns.items():
            column[block["slot"][rows] - slots.start] = block[name][rows]
    planes = columns.pop("pixels")
    pixels = planes.view(np.complex64) if planes.shape[-1] == 2 else planes.astype(np.complex64)
    columns["pixels"], columns["valid"] = pixels[..., 0], columns["valid"].view(bool)
    if "mask" in columns:
        columns["mask"] = np.where(columns["mask"] == UNLABELLED, np.int64(-1), columns["mask"])
    if "height" in columns:
        columns["height_m"] = columns.pop("height")
    return Batch(**{name: torch.from_numpy(column) for name, column in columns.items()})


def prefetched(items: Iterator[T], depth: int) -> Generator[T, None, None]:
    """`items`, made up to `depth` ahead by a thread. Closing the result ends the thread."""
    ready: queue.Queue[tuple[str, Any]] = queue.Queue(depth)
    closed = threading.Event()

    def produce() -> None:
        try:
            for item in items:
                ready.put(("item", item))
                if closed.is_set():
                    return
            ready.put(("end", None))
        except BaseException as error:
            ready.put(("error", error))
        finally:
            getattr(items, "close", lambda: None)()

    threading.Thread(target=produce, daemon=True, name="prefetch").start()
    try:
        while (message := ready.get())[0] == "item":
            yield message[1]
        if message[0] == "error":
            raise message[1]
    finally:
        closed.set()
        while not ready.empty():  # frees a producer that is waiting for room
            ready.get_nowait()

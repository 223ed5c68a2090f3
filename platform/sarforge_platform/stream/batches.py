"""Putting the rows of blocks, which come shard by shard, into the batches of the plan."""

import itertools
import queue
import threading
from collections import defaultdict
from collections.abc import Generator, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np
import torch

from sarforge.data.batch import Batch
from sarforge.data.shards.sample import UNLABELLED
from sarforge_platform.stream.read import Block

T = TypeVar("T")
_BOOKKEEPING = ("step", "slot", "bad_shard")
_WIDER = {"pixels": np.int32, "despeckled": np.int32}


def assemble(
    blocks: Iterable[Block], steps: range, slots: range
) -> Iterator[tuple[Batch, set[str]]]:
    """Each step's full batch, with the faults of any shards that were replaced in it."""
    waiting: dict[int, list[tuple[Block, slice]]] = defaultdict(list)
    blocks = iter(blocks)
    for step in steps:
        while sum(rows.stop - rows.start for _, rows in waiting[step]) < len(slots):
            block = next(blocks)
            needed_at, starts = np.unique(block["step"], return_index=True)
            bounds = itertools.pairwise([*starts.tolist(), len(block["step"])])
            for at, (start, stop) in zip(needed_at.tolist(), bounds, strict=True):
                waiting[at].append((block, slice(start, stop)))
        parts = waiting.pop(step)
        faults = {text for block, rows in parts for text in block["bad_shard"][rows].tolist()}
        yield _batch(parts, slots), {line for text in faults for line in text.splitlines()}


def widen(bits: np.ndarray, gains: np.ndarray, dtype: type = np.float32) -> np.ndarray:
    """Rows of float16 times their gains: float32, or complex64 from pairs on the last axis.

    `bits` holds each value's int16 pattern as an int32, and is overwritten. NumPy converts float16
    one value at a time. Moving the bits is several times faster, and unlike torch it starts no
    second thread pool beside the training loop's.
    """
    values: np.ndarray
    if bits.max() >= 0x7C00 or bits.view(np.uint32).max() >= 0xFFFFFC00:  # an infinity or a NaN
        values = bits.astype(np.int16).view(np.float16).astype(np.float32).view(dtype)
    else:
        bits <<= 13
        bits &= ~0x70000000  # copies of the sign
        values = bits.view(dtype)
        values *= np.float32(2.0 ** (127 - 15))  # the two exponent biases
    values *= gains.astype(dtype).reshape(-1, *[1] * (values.ndim - 1))
    return values


def _batch(parts: list[tuple[Block, slice]], slots: range) -> Batch:
    columns = {
        name: np.empty((len(slots), *column.shape[1:]), _WIDER.get(name, column.dtype))
        for name, column in parts[0][0].items()
        if name not in _BOOKKEEPING
    }
    columns["valid"] = np.ones((len(slots), *columns["pixels"].shape[2:4]), bool)
    for block, rows in parts:
        places = block["slot"][rows] - slots.start
        for name in columns.keys() & block.keys():
            source = block[name][rows]
            columns[name][places] = source.view(np.int16) if name in _WIDER else source
    dtype = np.complex64 if columns["pixels"].shape[-1] == 2 else np.float32
    pixels = widen(columns["pixels"], columns.pop("gain"), dtype)
    columns["pixels"] = pixels[..., 0].astype(np.complex64, copy=False)
    if "despeckled" in columns:
        columns["despeckled"] = widen(columns["despeckled"], columns.pop("despeckled_gain"))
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

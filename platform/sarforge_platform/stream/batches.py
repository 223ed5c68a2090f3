"""Putting the rows of blocks, which come shard by shard, into the batches of the plan."""

import itertools
import queue
import threading
from collections import defaultdict
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from sarforge.data.batch import Batch
from sarforge.data.shards.sample import UNLABELLED
from sarforge_platform.stream.read import Block

T = TypeVar("T")
_BOOKKEEPING = ("step", "slot", "bad_shard")
_WIDER = {"pixels": np.float32, "despeckled": np.float32}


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


def _scaled(values: np.ndarray, gains: np.ndarray) -> np.ndarray:
    values *= gains.astype(values.dtype).reshape(-1, *[1] * (values.ndim - 1))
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
            columns[name][places] = block[name][rows]
    dtype = np.complex64 if columns["pixels"].shape[-1] == 2 else np.float32
    pixels = _scaled(columns["pixels"].view(dtype), columns.pop("gain"))
    columns["pixels"] = pixels[..., 0].astype(np.complex64, copy=False)
    if "despeckled" in columns:
        columns["despeckled"] = _scaled(columns["despeckled"], columns.pop("despeckled_gain"))
    if "mask" in columns:
        columns["mask"] = np.where(columns["mask"] == UNLABELLED, np.int64(-1), columns["mask"])
    if "height" in columns:
        columns["height_m"] = columns.pop("height")
    return Batch(**{name: torch.from_numpy(column) for name, column in columns.items()})


def map_tensors(batch: Batch, change: Callable[[Tensor], Tensor]) -> Batch:
    tensors = {name: value for name, value in vars(batch).items() if isinstance(value, Tensor)}
    return replace(batch, **{name: change(tensor) for name, tensor in tensors.items()})


def on_gpu(
    batches: Generator[tuple[Batch, T], None, None], device: torch.device
) -> Generator[tuple[Batch, T], None, None]:
    """`batches`, which a thread pins and copies on a stream of its own while earlier ones train."""
    copying, training = torch.cuda.Stream(device), torch.cuda.current_stream(device)

    def copy(tensor: Tensor) -> Tensor:
        moved = tensor.pin_memory().to(copying.device, non_blocking=True)
        moved.record_stream(training)  # or its memory could be reused while a step still reads it
        return moved

    def copies() -> Iterator[tuple[Batch, T]]:
        with closing(batches):
            for batch, faults in batches:
                with torch.cuda.stream(copying):
                    moved = map_tensors(batch, copy)
                copying.synchronize()
                yield moved, faults

    return prefetched(copies(), depth=2)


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

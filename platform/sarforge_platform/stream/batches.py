"""Putting the rows of blocks, which come shard by shard, into the batches of the plan."""

import itertools
import queue
import threading
from collections import defaultdict
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from sarforge.data.batch import Batch
from sarforge.data.shards.sample import UNLABELLED
from sarforge_platform.stream.read import Block

T = TypeVar("T")
_BOOKKEEPING = ("step", "slot", "bad_shard")


@dataclass(frozen=True, eq=False)
class PackedBatch:
    """A batch in the narrow types of the shards. A GPU gets it so, and widens it itself."""

    columns: dict[str, Tensor]

    def widened(self) -> Batch:
        columns = dict(self.columns)

        def scaled(values: Tensor, gain: str) -> Tensor:
            return values.mul_(columns.pop(gain).view(-1, *[1] * (values.ndim - 1)))

        parts = columns["pixels"].float()
        pixels = torch.view_as_complex(parts) if parts.shape[-1] == 2 else parts[..., 0]
        columns["pixels"] = scaled(pixels, "gain").to(torch.complex64)
        if "despeckled" in columns:
            columns["despeckled"] = scaled(columns["despeckled"].float(), "despeckled_gain")
        if "mask" in columns:
            columns["mask"] = columns["mask"].long().masked_fill(columns["mask"] == UNLABELLED, -1)
        if "height" in columns:
            columns["height_m"] = columns.pop("height")
        if "teacher" in columns:
            columns["teacher"] = columns["teacher"].float()
        return Batch(**columns)


def assemble(
    blocks: Iterable[Block], steps: range, slots: range, packed: bool = False
) -> Iterator[tuple[Any, set[str]]]:
    """Each step's full batch, with the faults of any shards that were replaced in it.

    With `packed` it is a `PackedBatch`, for `on_gpu`.
    """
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
        batch, lines = _packed(parts, slots), {n for text in faults for n in text.splitlines()}
        yield batch if packed else batch.widened(), lines


def _packed(parts: list[tuple[Block, slice]], slots: range) -> PackedBatch:
    columns = {
        name: np.empty((len(slots), *column.shape[1:]), column.dtype)
        for name, column in parts[0][0].items()
        if name not in _BOOKKEEPING
    }
    columns["valid"] = np.ones((len(slots), *columns["pixels"].shape[2:4]), bool)
    for block, rows in parts:
        places = block["slot"][rows] - slots.start
        for name in columns.keys() & block.keys():
            columns[name][places] = block[name][rows]
    return PackedBatch({name: torch.from_numpy(column) for name, column in columns.items()})


def map_tensors(batch: Batch, change: Callable[[Tensor], Tensor]) -> Batch:
    """The batch, with `change` applied to each tensor that it has."""
    tensors = {name: value for name, value in vars(batch).items() if isinstance(value, Tensor)}
    return replace(batch, **{name: change(tensor) for name, tensor in tensors.items()})


def on_gpu(
    batches: Generator[tuple[Batch | PackedBatch, T], None, None], device: torch.device
) -> Generator[tuple[Batch, T], None, None]:
    """`batches`, which a thread pins and copies on a stream of its own while earlier ones train."""
    copying, training = torch.cuda.Stream(device), torch.cuda.current_stream(device)

    def copy(tensor: Tensor) -> Tensor:
        return tensor.pin_memory().to(copying.device, non_blocking=True)

    def moved(batch: Batch | PackedBatch) -> Batch:
        if isinstance(batch, Batch):
            return map_tensors(batch, copy)
        return PackedBatch({name: copy(column) for name, column in batch.columns.items()}).widened()

    def kept_for_training(tensor: Tensor) -> Tensor:
        tensor.record_stream(training)  # or its memory could be reused while a step still reads it
        return tensor

    def copies() -> Iterator[tuple[Batch, T]]:
        torch.cuda.set_device(copying.device)  # or this thread would open a context on GPU 0
        with closing(batches):
            for batch, faults in batches:
                with torch.cuda.stream(copying):
                    ready = map_tensors(moved(batch), kept_for_training)
                copying.synchronize()
                yield ready, faults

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

"""Running one worker's read tasks as Ray Data tasks."""

import itertools
import json
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pyarrow as pa
import ray.data
from ray.data.block import BlockMetadata
from ray.exceptions import RayTaskError

from sarforge import errors, storage
from sarforge_platform.ray import compat
from sarforge_platform.ray.cluster import on_this_node, quieten_ray_data
from sarforge_platform.stream.read import Block, ReadTask, read_block

# Ray Data wants all of a pipeline's tasks up front. Pipelines of bounded length, one after another,
# keep memory and the time to the first batch independent of the run's length.
# They lengthen, since each start calls on actors that the whole cluster shares.
TASKS_IN_FIRST_PIPELINE, _MOST_TASKS_IN_A_PIPELINE = 64, 2048
# One Ray task does a run of read tasks, since a reader idles between Ray tasks.
_TASKS_PER_RUN = 4
_BLOCKS_AHEAD = 4
_BLOCK_BYTES = 64 * 2**20
_block_is_wanted = threading.Event()


def _rest_while_ahead() -> None:
    """Without this rest in Ray Data's scheduler, the training loop runs at a third of its speed."""
    time.sleep(0.002)  # it also spins while another of Ray's threads waits for the interpreter
    _block_is_wanted.wait(1.0)


def pack(block: Block) -> pa.Table:
    """The block's bytes as one row, which Ray Data can neither split nor spend time converting."""
    layout = {name: (column.dtype.str, column.shape) for name, column in block.items()}
    cells = {"layout": pa.array([json.dumps(layout)])}
    for name, column in block.items():
        ends = np.array([0, column.nbytes], np.int64)
        buffers = [None, pa.py_buffer(ends), pa.py_buffer(column)]
        cells[name] = pa.Array.from_buffers(pa.large_binary(), 1, buffers)
    return pa.table(cells)


def unpack(row: pa.Table) -> Block:
    """Views of a packed block. Taking a cell by its index would copy it."""
    return {
        name: np.ndarray(shape, dtype, row[name].chunk(0).buffers()[2])
        for name, (dtype, shape) in json.loads(row["layout"][0].as_py()).items()
    }


def _read(tasks: tuple[ReadTask, ...]) -> Iterator[pa.Table]:
    storage.expect_outages()
    if not storage.is_remote(tasks[0].root):
        yield from (pack(read_block(task)) for task in tasks)
        return
    with ThreadPoolExecutor(2) as pool:  # one connection fetches while the other's shard is cut
        yield from map(pack, pool.map(read_block, tasks))


class _PlannedReads(ray.data.Datasource):
    def __init__(self, runs: list[tuple[ReadTask, ...]]) -> None:
        super().__init__()
        self._runs = runs

    def estimate_inmemory_data_size(self) -> None:
        return None

    def get_read_tasks(self, *_: object, **__: object) -> list[ray.data.ReadTask]:
        unknown = BlockMetadata(num_rows=None, size_bytes=None, input_files=None, exec_stats=None)
        return [ray.data.ReadTask(partial(_read, run), unknown) for run in self._runs]


def _dataset(tasks: tuple[ReadTask, ...], readers: int) -> ray.data.Dataset:
    quieten_ray_data()
    runs = [tasks[start : start + _TASKS_PER_RUN] for start in range(0, len(tasks), _TASKS_PER_RUN)]
    dataset = ray.data.read_datasource(
        _PlannedReads(runs),
        override_num_blocks=len(runs),
        concurrency=min(readers, len(runs)),
        num_cpus=0,
        label_selector=on_this_node(),
    )
    compat.call_between_scheduling_steps(dataset.context, _rest_while_ahead)
    dataset.context.target_max_block_size = 1  # every block leaves as soon as it is read
    dataset.context.execution_options.preserve_order = True
    dataset.context.execution_options.resource_limits = ray.data.ExecutionResources.for_limits(
        object_store_memory=(readers * _TASKS_PER_RUN + _BLOCKS_AHEAD) * _BLOCK_BYTES
    )
    return dataset


def ray_blocks(tasks: Iterator[ReadTask], readers: int) -> Iterator[Block]:
    """The blocks of `tasks`, in order.

    Readers run on the caller's node, so pixels cross the network once. They reserve no CPU of their
    own, so training workers that take every CPU of a cluster cannot starve them.
    """
    length = TASKS_IN_FIRST_PIPELINE
    while pipeline := tuple(itertools.islice(tasks, length)):
        length = min(4 * length, _MOST_TASKS_IN_A_PIPELINE)
        dataset = _dataset(pipeline, readers)
        try:
            _block_is_wanted.set()
            for row in dataset.iter_batches(
                batch_size=None, batch_format="pyarrow", prefetch_batches=0
            ):
                _block_is_wanted.clear()
                yield unpack(row)
                _block_is_wanted.set()
        except RayTaskError as error:
            raise _users_error(error) or error from None
        finally:
            _block_is_wanted.set()


def _users_error(error: BaseException | None) -> errors.SarforgeError | None:
    """The `SarforgeError` inside Ray's wrappers, if that is what a task raised."""
    while error is not None:
        if isinstance(error, errors.SarforgeError) and not isinstance(error, RayTaskError):
            return error
        error = getattr(error, "cause", None) or error.__cause__
    return None

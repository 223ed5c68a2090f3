"""Running one worker's read tasks as Ray Data tasks."""

import itertools
import threading
from collections.abc import Iterator
from functools import partial

import ray.data
from ray.data._internal.execution.execution_callback import ExecutionCallback
from ray.data.block import BlockAccessor, BlockMetadata
from ray.exceptions import RayTaskError

from sarforge import errors, storage
from sarforge_platform.cluster import on_this_node, quieten_ray_data
from sarforge_platform.stream.read import Block, ReadTask, read_block

# Ray Data wants all of a pipeline's tasks up front. Pipelines of bounded length, one after another,
# keep memory and the time to the first batch independent of the run's length.
_TASKS_PER_PIPELINE = 256
_BLOCKS_AHEAD = 4
_block_is_wanted = threading.Event()


class _RestWhileAhead(ExecutionCallback):
    """Ray Data's scheduling thread spins when its consumer is slower than it is. Here it shares
    the interpreter with the training loop, which would run at a third of its speed.
    """

    def on_execution_step(self, executor: object) -> None:
        _block_is_wanted.wait(1.0)


def _read(task: ReadTask) -> Iterator[object]:
    storage.expect_outages()
    yield BlockAccessor.batch_to_block(read_block(task))


class _PlannedReads(ray.data.Datasource):
    def __init__(self, tasks: tuple[ReadTask, ...]) -> None:
        super().__init__()
        self._tasks = tasks

    def estimate_inmemory_data_size(self) -> None:
        return None

    def get_read_tasks(self, *_: object, **__: object) -> list[ray.data.ReadTask]:
        unknown = BlockMetadata(num_rows=None, size_bytes=None, input_files=None, exec_stats=None)
        return [ray.data.ReadTask(partial(_read, task), unknown) for task in self._tasks]


def _dataset(tasks: tuple[ReadTask, ...], readers: int) -> ray.data.Dataset:
    quieten_ray_data()
    dataset = ray.data.read_datasource(
        _PlannedReads(tasks),
        override_num_blocks=len(tasks),
        concurrency=readers,
        num_cpus=0,
        ray_remote_args={"label_selector": on_this_node()},
    )
    dataset.context.custom_execution_callback_classes = [_RestWhileAhead]
    dataset.context.execution_options.preserve_order = True
    dataset.context.execution_options.resource_limits = ray.data.ExecutionResources.for_limits(
        object_store_memory=(readers + _BLOCKS_AHEAD) * 2**26
    )
    return dataset


def ray_blocks(tasks: Iterator[ReadTask], readers: int) -> Iterator[Block]:
    """The blocks of `tasks`, in order.

    Readers run on the caller's node, so pixels cross the network once. They reserve no CPU of their
    own, so training workers that take every CPU of a cluster cannot starve them.
    """
    while pipeline := tuple(itertools.islice(tasks, _TASKS_PER_PIPELINE)):
        dataset = _dataset(pipeline, readers)
        try:
            _block_is_wanted.set()
            for block in dataset.iter_batches(batch_size=None, prefetch_batches=0):
                _block_is_wanted.clear()
                yield block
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

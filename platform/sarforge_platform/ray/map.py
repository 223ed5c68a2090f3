"""Running a function over many items: in this process, or on Ray a bounded number at a time."""

import functools
import itertools
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Protocol, TypeVar

from pydantic import BaseModel

from sarforge import storage
from sarforge.errors import ClusterError, SarforgeError
from sarforge_platform.cpu import usable_cores
from sarforge_platform.ray.cluster import (
    Waiting,
    cancel_unfinished,
    capacity,
    connect,
    cuda_fault,
    is_embedded,
    seems_to_grow,
)

Item = TypeVar("Item", bound=BaseModel)
Result = TypeVar("Result", bound=BaseModel)
_RETRIES = 2
# Work that waits for a place is what makes an autoscaler add nodes, so there is always some.
_SPARE_TASKS, _SPARE_GPU_WORKERS = 64, 4
_POLL_S = 2.0
_EXPECTED_OF_AN_AUTOSCALER = {"CPU": 16, "GPU": 2}


class Mapper(Protocol):
    """Applies a function to items, here or on Ray."""

    def __call__(
        self, function: Callable[[Item], Result], items: Sequence[Item], schema: type[Result]
    ) -> Iterator[tuple[int, Result]]:
        """Each item's index and result, in any order; nothing for one that kills its workers."""


def workers_at_once(resource: str) -> int:
    """The connected Ray's "CPU" or "GPU" count, or a guess at it where nodes may yet join."""
    import ray

    if resource == "CPU" and is_embedded():  # which declares more than a small machine has
        return usable_cores()
    least = _EXPECTED_OF_AN_AUTOSCALER[resource] if seems_to_grow() else 1
    return max(int(ray.cluster_resources().get(resource, 0)), least)


def map_locally(
    function: Callable[[Item], Result], items: Sequence[Item], schema: type[Result]
) -> Iterator[tuple[int, Result]]:
    """The `Mapper` that needs no Ray."""
    return enumerate(map(function, items))


def _apply(function: Callable[[Any], Any], item: Any) -> Any:
    """A user's error is returned, which keeps Ray's traceback out of its message."""
    storage.expect_outages()
    try:
        return function(item)
    except SarforgeError as error:
        return error


def _result(reference: Any) -> Any:
    import ray

    if isinstance(result := ray.get(reference), SarforgeError):
        raise result
    return result


def _lost_worker_errors() -> tuple[type[Exception], ...]:
    from ray import exceptions as e

    return e.WorkerCrashedError, e.RayActorError, e.OutOfMemoryError, e.NodeDiedError


def _map_as_tasks(function: Any, items: Sequence[Any]) -> Iterator[tuple[int, Any]]:
    import ray

    task: Any = ray.remote(num_cpus=1, max_retries=_RETRIES)(_apply)
    todo, waiting, limit = enumerate(items), Waiting("a CPU"), 0
    running: dict[Any, int] = {}
    try:
        while True:
            if len(running) <= limit // 2:
                limit = 4 * int(ray.cluster_resources().get("CPU", 0)) + _SPARE_TASKS
                for index, item in itertools.islice(todo, max(0, limit - len(running))):
                    running[task.remote(function, item)] = index
            if not running:
                return
            if not (done := ray.wait(list(running), timeout=_POLL_S)[0]):
                limit = 2 * len(running)  # so that the cluster, which may have grown, is counted
                waiting.remark_if_no("CPU")
            for reference in done:
                index = running.pop(reference)
                try:
                    yield index, _result(reference)
                except _lost_worker_errors():
                    continue
    finally:
        cancel_unfinished(list(running))


class _GpuWorker:
    """Lasts for the whole map, so a model that the function caches is loaded once in each worker.

    Ray would start a new process for every task that has a GPU.
    """

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = function

    def check(self) -> ClusterError | None:
        return ClusterError(fault) if (fault := cuda_fault()) else None

    def apply(self, item: Any) -> Any:
        return _apply(self._function, item)


def _map_on_gpus(function: Any, items: Sequence[Any], gpus: float) -> Iterator[tuple[int, Any]]:
    import ray

    if capacity()["GPU"] < gpus:
        raise ClusterError("--gpu was given, and there is no GPU to run on. Leave it out.")
    actor: Any = ray.remote(num_cpus=1, num_gpus=gpus)(_GpuWorker)
    todo, waiting = deque(range(len(items))), Waiting("a GPU")
    deaths: Counter[int | None] = Counter()
    # Each worker has one call in flight: an item's index, or None while it starts.
    running: dict[Any, tuple[Any, int | None]] = {}
    try:
        while (busy := sum(index is not None for _, index in running.values())) or todo:
            for _ in range(min(len(todo), max(busy, _SPARE_GPU_WORKERS)) - (len(running) - busy)):
                worker = actor.remote(function)
                running[worker.check.remote()] = worker, None
            if not (done := ray.wait(list(running), timeout=_POLL_S)[0]):
                waiting.remark_if_no("GPU")
                continue
            worker, index = running[done[0]]
            try:
                result = _result(done[0])
            except _lost_worker_errors() as error:
                ray.kill(running.pop(done[0])[0])
                deaths[index] += 1
                if deaths[None] > _RETRIES * _SPARE_GPU_WORKERS:
                    raise ClusterError(f"GPU workers keep dying as they start: {error}") from None
                if index is not None and deaths[index] <= _RETRIES:
                    todo.append(index)
                continue
            del running[done[0]], deaths[None]
            if todo:
                following = todo.popleft()
                running[worker.apply.remote(items[following])] = worker, following
            else:
                ray.kill(worker)
            if index is not None:
                yield index, result
    finally:
        for worker, _ in running.values():
            ray.kill(worker)


def map_on_ray(
    function: Callable[[Item], Result], items: Sequence[Item], schema: type[Result], gpus: float = 0
) -> Iterator[tuple[int, Result]]:
    """A `Mapper`. It waits for nodes if the cluster has none yet."""
    import ray

    if items:
        shared = ray.put(function)
        yield from _map_on_gpus(shared, items, gpus) if gpus else _map_as_tasks(shared, items)


@contextmanager
def mapper(local: bool, gpus: float = 0) -> Iterator[Mapper]:
    """`gpus` is what each Ray worker reserves."""
    if local:
        yield map_locally
        return
    with connect(ray_data=False):
        yield functools.partial(map_on_ray, gpus=gpus)

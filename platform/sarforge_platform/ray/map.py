"""Running a function over many items: in this process, or as Ray Data tasks."""

import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Protocol, TypeVar

from pydantic import BaseModel

from sarforge import errors, storage
from sarforge_platform.ray.cluster import connect

Item = TypeVar("Item", bound=BaseModel)
Result = TypeVar("Result", bound=BaseModel)
_RETRIES = 2


class Mapper(Protocol):
    def __call__(
        self, function: Callable[[Item], Result], items: Sequence[Item], schema: type[Result]
    ) -> Iterator[tuple[int, Result]]:
        """Each item's index and result, in any order; nothing for one that kills its workers."""


def map_locally(
    function: Callable[[Item], Result], items: Sequence[Item], schema: type[Result]
) -> Iterator[tuple[int, Result]]:
    return enumerate(map(function, items))


def _task(function: Callable[[Any], BaseModel], schema: type[BaseModel]) -> Callable[..., Any]:
    def ingest(row: dict[str, Any]) -> dict[str, Any]:
        storage.expect_outages()
        try:
            error, text = "", function(schema.model_validate_json(row["item"])).model_dump_json()
        except Exception as cause:  # sent as a value, since Ray Data is told to drop failed tasks
            error, text = type(cause).__name__, str(cause)
        return {"index": row["index"], "error": error, "text": text}

    return ingest


def map_on_ray(
    function: Callable[[Item], Result], items: Sequence[Item], schema: type[Result], gpus: float = 0
) -> Iterator[tuple[int, Result]]:
    if not items:
        return
    import pyarrow
    import ray.data

    blocks = [
        pyarrow.table({"index": [index], "item": [item.model_dump_json()]})
        for index, item in enumerate(items)
    ]
    dataset = ray.data.from_arrow(blocks)
    dataset.context.max_errored_blocks = -1
    task = _task(function, type(items[0]))
    # Ray Data retries a task that kills its worker for ever, and has no other way to limit that.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "`ray_remote_args` is deprecated")
        results = dataset.map(task, num_cpus=1, num_gpus=gpus or None, max_retries=_RETRIES)
    for row in results.iter_rows():
        if row["error"]:
            error = getattr(errors, row["error"], None)
            raise error(row["text"]) if error else RuntimeError(f"{row['error']}: {row['text']}")
        yield row["index"], schema.model_validate_json(row["text"])


@contextmanager
def mapper(local: bool, gpus: float = 0) -> Iterator[Mapper]:
    """`gpus` is what each Ray task reserves."""
    if local:
        yield map_locally
        return
    with connect():
        yield functools.partial(map_on_ray, gpus=gpus)

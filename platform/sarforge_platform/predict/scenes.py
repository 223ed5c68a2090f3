"""Going through products in tasks, past any that fail."""

import math
from collections.abc import Callable, Sequence
from functools import partial

from pydantic import BaseModel

from sarforge import storage
from sarforge.errors import DataError, SarforgeError, StorageError
from sarforge.io import Scene, open_scenes
from sarforge_platform.predict.job import Job
from sarforge_platform.predict.products import Product, find_products

_TASKS = 64
_MAX_PRODUCTS_IN_A_TASK = 256


class Failure(BaseModel, frozen=True):
    source: str
    reason: str


class Outcome(BaseModel):
    scenes: int = 0
    """Those that were done."""
    files: list[str] = []
    failed: list[Failure] = []


class Task(BaseModel, frozen=True):
    index: int
    products: list[Product]


def _printable(text: str) -> str:
    return text.encode(errors="backslashreplace").decode()


def each_scene(job: Job, task: Task, handle: Callable[[Product, Scene], list[str]]) -> Outcome:
    """`handle` returns the files that it wrote."""
    outcome = Outcome()

    def attempt(product: Product, action: Callable[[], object]) -> None:
        try:
            action()
        except SarforgeError as error:
            source = storage.redact(product.uri)
            outcome.failed.append(Failure(source=source, reason=_printable(str(error))))

    def do_scene(product: Product, scene: Scene) -> None:
        outcome.files += handle(product, scene)
        outcome.scenes += 1

    def do_product(product: Product) -> None:
        for scene in open_scenes(product.uri, job.options.read):
            attempt(product, partial(do_scene, product, scene))

    for product in task.products:
        attempt(product, partial(do_product, product))
    return outcome


def _failed(product: Product, cause: str) -> Failure:
    source = _printable(storage.redact(product.uri))
    return Failure(source=source, reason=f"{source}: {cause}")


def run_over_products(
    job: Job, title: str, sources: Sequence[storage.Uri], work: Callable[[Job, Task], Outcome]
) -> Outcome:
    """Raises if no scene at all could be done."""
    total, products = Outcome(), []
    for product in find_products(sources, job.out):
        if _printable(product.uri) == product.uri:
            products.append(product)
        else:
            total.failed.append(_failed(product, "its name is not valid UTF-8. Rename it."))
    size = min(math.ceil(len(products) / _TASKS), _MAX_PRODUCTS_IN_A_TASK) or 1
    tasks = [Task(index=i, products=products[i : i + size]) for i in range(0, len(products), size)]
    outcomes = job.run(title, partial(work, job), tasks, Outcome)
    for task, outcome in zip(tasks, outcomes, strict=True):
        if outcome is None:
            cause = "its worker kept dying, perhaps for lack of memory. Try a smaller --tile."
            outcome = Outcome(failed=[_failed(product, cause) for product in task.products])
        if outcome.files:
            check_arrived(outcome.files[-1])
        total.scenes += outcome.scenes
        total.files += outcome.files
        total.failed += outcome.failed
    if not total.scenes:
        others = f" ({len(total.failed) - 1:,} more failed too.)" if total.failed[1:] else ""
        raise DataError(total.failed[0].reason + others)
    return total


def check_arrived(uri: str) -> None:
    if not storage.exists(uri):
        raise StorageError(
            f"{storage.redact(uri)}: a worker wrote it, but it is not here. On a cluster, "
            "--out must be S3 or a folder that every node shares."
        )

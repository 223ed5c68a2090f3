"""The two passes over the sources: surveying every product, and doing every job."""

import functools
import math
from collections.abc import Callable, Sequence

from sarforge import storage
from sarforge.core.progress import progress
from sarforge.errors import ClusterError
from sarforge_platform.ingest.options import IngestOptions
from sarforge_platform.ingest.plan import Job
from sarforge_platform.ingest.skips import Skip
from sarforge_platform.ingest.sources import Product
from sarforge_platform.ingest.survey import Batch, Survey, survey
from sarforge_platform.ingest.work import PENDING, SHARDS, Receipt, Work
from sarforge_platform.ray.map import Item, Mapper, Result

_MAX_BATCH = 256
_CRASHED = "its worker died each time it was read. Check the file, and the workers' memory."


def _run(
    run: Mapper,
    title: str,
    function: Callable[[Item], Result],
    items: Sequence[Item],
    schema: type[Result],
) -> list[Result | None]:
    """Results in the order of `items`; None for an item that kills its workers."""
    results: list[Result | None] = [None] * len(items)
    if items:
        with progress(title, len(items)) as update:
            for done, (index, result) in enumerate(run(function, items, schema), 1):
                results[index] = result
                update(done)
    return results


def _refuse_broken_cluster(results: Sequence[object]) -> None:
    if len(results) > 2 and not any(results):
        raise ClusterError(
            "Every ingest task died. Check that the workers have SARForge installed and 2 GB of "
            "memory each; Ray's log has the cause. --local works without Ray."
        )


def survey_all(run: Mapper, products: Sequence[Product], options: IngestOptions) -> Survey:
    look = functools.partial(survey, options=options)
    size = min(_MAX_BATCH, math.ceil(math.sqrt(len(products))) * 2)
    batches = [Batch(products=list(products[i : i + size])) for i in range(0, len(products), size)]
    results = _run(run, "Surveying", look, batches, Survey)
    _refuse_broken_cluster(results)
    suspects = [p for b, r in zip(batches, results, strict=True) if r is None for p in b.products]
    retried = _run(run, "Retrying", look, [Batch(products=[p]) for p in suspects], Survey)
    found = Survey()
    for result in filter(None, results + retried):
        found.scenes += result.scenes
        found.skips += result.skips
    for product, retry in zip(suspects, retried, strict=True):
        if retry is None:
            found.skips.append(
                Skip(source=storage.redact(product.uri), kind="failed", reason=_CRASHED)
            )
    return found


def shard_sizes(out: str) -> dict[str, int]:
    found = storage.list_files(storage.join(out, SHARDS))
    return {f"{SHARDS}/{path}": size for path, size in found.items()}


def do_all(run: Mapper, work: Work, jobs: Sequence[Job]) -> tuple[list[tuple[Job, Receipt]], int]:
    """Each job with its receipt, and how many of them an earlier ingest had done."""
    receipts: dict[int, Receipt | None] = {}
    if pending := set(storage.list_names(storage.join(work.out, PENDING))):
        sizes = shard_sizes(work.out)
        for index, job in enumerate(jobs):
            if work.receipt_name(job) in pending and (done := work.earlier_receipt(job, sizes)):
                receipts[index] = done
    reused = len(receipts)
    left = [index for index in range(len(jobs)) if index not in receipts]
    results = _run(run, "Ingesting", work.run, [jobs[index] for index in left], Receipt)
    receipts.update(zip(left, results, strict=True))
    _refuse_broken_cluster(list(receipts.values()))

    finished = [(job, receipt) for i, job in enumerate(jobs) if (receipt := receipts[i])]
    suspects = [
        Job(scenes=(scene,), area=job.area)
        for index, job in enumerate(jobs)
        if receipts[index] is None
        for scene in job.scenes
    ]
    for job, receipt in zip(
        suspects, _run(run, "Retrying", work.run, suspects, Receipt), strict=True
    ):
        crash = Skip(source=job.scenes[0].source, kind="failed", reason=_CRASHED)
        finished.append((job, receipt or Receipt(failures={job.scenes[0].key: crash})))
    return finished, reused

"""Running the survey and the jobs. A job's receipt lets a later ingest skip it."""

import functools
import hashlib
import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from pydantic import BaseModel

from sarforge import storage
from sarforge.core.progress import progress
from sarforge.core.records import parse_record
from sarforge.data.shards.manifest import FORMAT_VERSION, ShardInfo
from sarforge.data.shards.sample import Sample
from sarforge.data.shards.tar import write_shard
from sarforge.data.tiling import Grid
from sarforge.errors import ClusterError, DataError, NotFoundError
from sarforge.io import open_scenes
from sarforge.io.products import Product, Skip, failure
from sarforge.io.scene import Scene
from sarforge_platform.ingest.classes import Classes
from sarforge_platform.ingest.options import IngestOptions
from sarforge_platform.ingest.plan import ShardJob
from sarforge_platform.ingest.statistics import Tally
from sarforge_platform.ingest.survey import ProductBatch, Survey, survey
from sarforge_platform.ingest.tiles import cut
from sarforge_platform.ray.map import Item, Mapper, Result

PENDING = "pending"
SHARDS = "shards"
_MAX_BATCH = 256
_CRASHED = "its worker died each time it was read. Check the file, and the workers' memory."


class Receipt(BaseModel):
    format_version: int = FORMAT_VERSION
    shards: list[ShardInfo] = []
    samples: dict[str, int] = {}
    """By the key of each scene that was read."""
    failures: dict[str, Skip] = {}
    """By the key of each scene that was not."""
    tally: Tally = Tally()
    fingerprints: str = ""
    """Of tiles, in hexadecimal."""


def file_name(sensor: str) -> str:
    """A sensor's name is the user's text, so paths take only its plainest characters."""
    return re.sub(r"[^A-Za-z0-9_]+", "-", sensor).strip("-")[:40] or "sensor"


@dataclass(frozen=True)
class Work:
    """What all jobs of an ingest share."""

    out: str
    options: IngestOptions
    classes: Classes | None

    def receipt_name(self, job: ShardJob) -> str:
        return f"{job.digest(self.options, self.classes)}.json"

    def receipt_uri(self, job: ShardJob) -> str:
        return storage.join(self.out, PENDING, self.receipt_name(job))

    def earlier_receipt(self, job: ShardJob, sizes: Mapping[str, int]) -> Receipt | None:
        """The job's receipt, if it is sound and its shards are among `sizes`, whole."""
        uri = self.receipt_uri(job)
        try:
            receipt = parse_record(Receipt, storage.read_bytes(uri), uri, FORMAT_VERSION, DataError)
        except (NotFoundError, DataError):
            return None
        return receipt if all(sizes.get(s.path) == s.bytes for s in receipt.shards) else None

    def forget(self, jobs: Iterable[ShardJob]) -> None:
        """Remove the receipts of jobs that need no resuming."""
        with ThreadPoolExecutor(16) as pool:
            list(pool.map(storage.remove, map(self.receipt_uri, jobs)))

    def run(self, job: ShardJob) -> Receipt:
        receipt, by_layers = Receipt(), defaultdict(list)
        opened: dict[str, dict[str, Scene]] = {}
        for info in sorted(job.scenes, key=lambda info: (info.product.uri, info.part)):
            uri, options = info.product.uri, self.options
            grid = info.grid(options)
            if job.area and len(grid) > 1:
                grid = Grid.covering(job.area, options.tile, options.overlap)
            try:
                if uri not in opened:
                    opened = {uri: {s.part: s for s in open_scenes(uri, options.read)}}
                result = cut(opened[uri][info.part], info, grid, options, self.classes)
            except Exception as error:  # whatever one file does to a reader, the others go on
                receipt.failures[info.key] = failure(uri, info.source, error)
                continue
            receipt.samples[info.key] = len(result.samples)
            receipt.tally.add(result.tally)
            receipt.fingerprints += result.fingerprints.hex()
            for sample in result.samples:
                by_layers[sample.layers].append(sample)
        receipt.shards = [self._write(job, by_layers[layers]) for layers in sorted(by_layers)]
        if not receipt.failures:
            storage.write_bytes(self.receipt_uri(job), receipt.model_dump_json().encode())
        return receipt

    def _write(self, job: ShardJob, samples: list[Sample]) -> ShardInfo:
        # Training reads runs of neighbouring samples, so they are shuffled, by a hash of their ids.
        samples.sort(key=lambda sample: hashlib.sha256(sample.id.encode()).digest())
        identity = " ".join([self.receipt_name(job), *(sample.id for sample in samples)])
        name = hashlib.sha256(identity.encode()).hexdigest()[:24]
        return write_shard(self.out, f"{SHARDS}/{file_name(samples[0].sensor)}/{name}.tar", samples)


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
    batches = [
        ProductBatch(products=list(products[i : i + size])) for i in range(0, len(products), size)
    ]
    results = _run(run, "Surveying", look, batches, Survey)
    _refuse_broken_cluster(results)
    suspects = [p for b, r in zip(batches, results, strict=True) if r is None for p in b.products]
    retried = _run(run, "Retrying", look, [ProductBatch(products=[p]) for p in suspects], Survey)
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


def do_all(
    run: Mapper, work: Work, jobs: Sequence[ShardJob]
) -> tuple[list[tuple[ShardJob, Receipt]], int]:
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
        ShardJob(scenes=(scene,), area=job.area)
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

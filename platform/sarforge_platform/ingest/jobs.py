"""Running the survey and the jobs. A job's receipt lets a later ingest skip it."""

import functools
import hashlib
import json
import math
import os
import re
import tempfile
import weakref
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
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
    """What one job wrote, and what it could not read."""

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
        list(storage.concurrently(storage.remove, map(self.receipt_uri, jobs)))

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


def _each(
    run: Mapper,
    title: str,
    function: Callable[[Item], Result],
    items: Sequence[Item],
    schema: type[Result],
) -> Iterator[tuple[int, Result]]:
    """`run`, with its progress shown."""
    if items:
        with progress(title, len(items)) as update:
            for done, indexed in enumerate(run(function, items, schema), 1):
                yield indexed
                update(done)


def _run(
    run: Mapper,
    title: str,
    function: Callable[[Item], Result],
    items: Sequence[Item],
    schema: type[Result],
) -> list[Result | None]:
    """Results in the order of `items`; None for an item that kills its workers."""
    results: list[Result | None] = [None] * len(items)
    for index, result in _each(run, title, function, items, schema):
        results[index] = result
    return results


def _refuse_broken_cluster(results: Sequence[object]) -> None:
    if len(results) > 2 and not any(results):
        raise ClusterError(
            "Every ingest task died. Check that the workers have SARForge installed and 2 GB of "
            "memory each; Ray's log has the cause. --local works without Ray."
        )


def survey_all(run: Mapper, products: Sequence[Product], options: IngestOptions) -> Survey:
    """Survey in batches. Where a batch kills its worker, each product is tried alone."""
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
    """In bytes, of each file under shards/, by its path in the set."""
    found = storage.list_files(storage.join(out, SHARDS))
    return {f"{SHARDS}/{path}": size for path, size in found.items()}


class FinishedJobs:
    """Jobs with their receipts, in the order of their numbers. Receipts wait in a scratch file,
    since those of a large archive would fill the driver's memory.
    """

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self._places: dict[int, tuple[ShardJob, int]] = {}
        weakref.finalize(self, self._file.close)

    def add(self, number: int, job: ShardJob, receipt: Receipt) -> None:
        self._places[number] = job, self._file.seek(0, os.SEEK_END)
        self._file.write(json.dumps(receipt.model_dump()).encode() + b"\n")

    def __contains__(self, number: int) -> bool:
        return number in self._places

    def __len__(self) -> int:
        return len(self._places)

    def __iter__(self) -> Iterator[tuple[ShardJob, Receipt]]:
        for number in sorted(self._places):
            job, offset = self._places[number]
            self._file.seek(offset)
            yield job, Receipt.model_validate(json.loads(self._file.readline()))


def do_all(run: Mapper, work: Work, jobs: Sequence[ShardJob]) -> tuple[FinishedJobs, int]:
    """Each job with its receipt, and how many of them an earlier ingest had done."""
    finished = FinishedJobs()
    if pending := set(storage.list_names(storage.join(work.out, PENDING))):
        read = functools.partial(work.earlier_receipt, sizes=shard_sizes(work.out))
        begun = [number for number, job in enumerate(jobs) if work.receipt_name(job) in pending]
        for number, receipt in zip(
            begun, storage.concurrently(read, (jobs[n] for n in begun)), strict=True
        ):
            if receipt is not None:
                finished.add(number, jobs[number], receipt)
    reused = len(finished)
    left = [number for number in range(len(jobs)) if number not in finished]
    for index, receipt in _each(run, "Ingesting", work.run, [jobs[n] for n in left], Receipt):
        finished.add(left[index], jobs[left[index]], receipt)
    _refuse_broken_cluster([number in finished for number in range(len(jobs))])

    suspects = [
        ShardJob(scenes=(scene,), area=job.area)
        for number, job in enumerate(jobs)
        if number not in finished
        for scene in job.scenes
    ]
    retried = zip(suspects, _run(run, "Retrying", work.run, suspects, Receipt), strict=True)
    for number, (job, receipt) in enumerate(retried, len(jobs)):
        crash = Skip(source=job.scenes[0].source, kind="failed", reason=_CRASHED)
        finished.add(number, job, receipt or Receipt(failures={job.scenes[0].key: crash}))
    return finished, reused

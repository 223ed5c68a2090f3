"""Doing one job: its shards, then a receipt that lets a later ingest skip it."""

import hashlib
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from pydantic import BaseModel

from sarforge import storage
from sarforge.core.records import parse_record
from sarforge.data.shards.manifest import FORMAT_VERSION, ShardInfo
from sarforge.data.shards.sample import Sample
from sarforge.data.shards.tar import write_shard
from sarforge.errors import DataError, NotFoundError
from sarforge.io import open_scenes
from sarforge.io.scene import Scene
from sarforge_platform.ingest.classes import Classes
from sarforge_platform.ingest.grid import Grid
from sarforge_platform.ingest.options import IngestOptions
from sarforge_platform.ingest.plan import Job
from sarforge_platform.ingest.skips import Skip, failure
from sarforge_platform.ingest.tally import Tally
from sarforge_platform.ingest.tiles import cut

PENDING = "pending"
SHARDS = "shards"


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

    def receipt_name(self, job: Job) -> str:
        return f"{job.digest(self.options, self.classes)}.json"

    def receipt_uri(self, job: Job) -> str:
        return storage.join(self.out, PENDING, self.receipt_name(job))

    def earlier_receipt(self, job: Job, sizes: Mapping[str, int]) -> Receipt | None:
        """The job's receipt, if it is sound and its shards are among `sizes`, whole."""
        uri = self.receipt_uri(job)
        try:
            receipt = parse_record(Receipt, storage.read_bytes(uri), uri, FORMAT_VERSION, DataError)
        except (NotFoundError, DataError):
            return None
        return receipt if all(sizes.get(s.path) == s.bytes for s in receipt.shards) else None

    def forget(self, jobs: Iterable[Job]) -> None:
        """Remove the receipts of jobs that need no resuming."""
        with ThreadPoolExecutor(16) as pool:
            list(pool.map(storage.remove, map(self.receipt_uri, jobs)))

    def run(self, job: Job) -> Receipt:
        receipt, by_layers = Receipt(), defaultdict(list)
        opened: dict[str, dict[str, Scene]] = {}
        for info in sorted(job.scenes, key=lambda info: (info.product.uri, info.part)):
            uri, options = info.product.uri, self.options
            grid = info.grid(options)
            if job.area:
                grid = Grid.centred(job.area, options.tile, options.overlap)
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

    def _write(self, job: Job, samples: list[Sample]) -> ShardInfo:
        # Training reads runs of neighbouring samples, so they are shuffled, by a hash of their ids.
        samples.sort(key=lambda sample: hashlib.sha256(sample.id.encode()).digest())
        identity = " ".join([self.receipt_name(job), *(sample.id for sample in samples)])
        name = hashlib.sha256(identity.encode()).hexdigest()[:24]
        return write_shard(self.out, f"{SHARDS}/{file_name(samples[0].sensor)}/{name}.tar", samples)

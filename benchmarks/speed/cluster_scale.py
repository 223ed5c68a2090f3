"""Planning, reads and memory of `safe` on 256 workers, from a made-up manifest of 10 TB.

The manifest has six sensors and 400,000 shards, none of which exists. Everything is computed by the
code that a run uses, one rank after another. Times are CPU seconds.
"""

import argparse
import hashlib
import itertools
import pickle
import tempfile
import time
import tracemalloc
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path

import numpy as np

from sarforge.data.patches import Block
from sarforge.data.shards.manifest import (
    Manifest,
    SensorInfo,
    ShardInfo,
    ShardTable,
    write_manifest,
)
from sarforge_platform.cli.output import table
from sarforge_platform.ray.stream import TASKS_IN_FIRST_PIPELINE
from sarforge_platform.recipe import load_recipe
from sarforge_platform.stream.read import ReadTask
from sarforge_platform.train.job import Job

SHARDS, SAMPLES, SAMPLE_BYTES = 400_000, 370, 67_584
SHARES = {"a": 0.95, "b": 0.02, "c": 0.01, "d": 0.01, "e": 0.005, "f": 0.005}


def made_up_shards() -> Iterator[ShardInfo]:
    for sensor, share in SHARES.items():
        for index in range(round(share * SHARDS)):
            digest = hashlib.sha256(f"{sensor}{index}".encode()).hexdigest()
            yield ShardInfo(
                path=f"shards/sentinel1_{sensor}/{digest[:24]}.tar",
                sensor=sensor,
                samples=SAMPLES,
                bytes=SAMPLES * SAMPLE_BYTES,
                sha256=digest,
                crc32=index,
            )


class Planned(Exception):
    """Ends a stream at the point where it would start to read."""


def plan_only(tasks: Iterator[ReadTask]) -> Iterator[Block]:
    list(itertools.islice(tasks, TASKS_IN_FIRST_PIPELINE))
    raise Planned


def slowest_planning_s(sent: bytes, workers: int) -> float:
    """From the job as a worker receives it to the reads that it first hands to Ray Data."""
    start = time.process_time()
    job = pickle.loads(sent)
    assert job.summary.channels
    common_s, own_s = time.process_time() - start, []
    for rank in range(workers):
        start = time.process_time()
        with suppress(Planned), closing(job.batches(1, 0, rank, workers, plan_only)) as batches:
            next(batches)
        own_s.append(time.process_time() - start)
    return common_s + max(own_s)


def memory_mb(sent: bytes, workers: int) -> float:
    """The peak while a worker unpacks the job, and plans its first read."""
    tracemalloc.start()
    job = pickle.loads(sent)
    assert job.summary.channels and next(job.plan.visits(range(job.steps), 0, workers))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def bytes_read(job: Job, steps: int, rank: int, workers: int) -> int:
    """A visit reads its shard whole."""
    visits = job.plan.visits(range(steps), rank, workers)
    return sum(job.plan.sources[visit.source].shard(visit.shard).bytes for visit in visits)


def bytes_for_a_patch(job: Job, workers: int) -> float:
    """Of every 51st rank, over enough steps that shards begun and not finished count little."""
    ranks, steps = range(0, workers, 51), 4000
    patches = steps * sum(len(job.plan.slots(rank, workers)) for rank in ranks)
    return sum(bytes_read(job, steps, rank, workers) for rank in ranks) / patches


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--cases", nargs="+", default=["1:128", "256:8192", "256:32768"], metavar="WORKERS:BATCH"
    )
    with tempfile.TemporaryDirectory() as folder:
        sensors = {name: SensorInfo(kind="complex", channels=1, level=1) for name in SHARES}
        write_manifest(folder, Manifest(sensors=sensors, shards=ShardTable.of(made_up_shards())))
        start = time.process_time()
        opened = Job.open(load_recipe("safe"), folder, Path(folder, "run"))
        print(f"The driver reads the manifest in {time.process_time() - start:.1f} s.")
    rows = []
    for case in parser.parse_args().cases:
        workers, batch = map(int, case.split(":"))
        recipe = load_recipe("safe", [f"train.batch={batch}"])
        job = Job(recipe, opened.data, opened.out, opened.manifest)
        sent = pickle.dumps(job, pickle.HIGHEST_PROTOCOL)
        first = np.array([bytes_read(job, 20, rank, workers) for rank in range(workers)])
        rows.append(
            (
                workers,
                f"{batch:,}",
                f"{slowest_planning_s(sent, workers):.2f}",
                f"{first.max() / np.median(first):.2f}",
                f"{memory_mb(sent, workers):.0f}",
                f"{bytes_for_a_patch(job, workers) / 1e3:.1f}",
            )
        )
    titles = "Slowest planning, s", "First 20 steps' bytes, worst ÷ median", "Worker's memory, MB"
    print(table(("Workers", "Batch", *titles, "kB read for a patch"), rows))

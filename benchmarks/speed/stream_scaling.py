"""Does the stream's cost grow with the data set or the run?

Each case streams through Ray Data in a fresh process. Memory is the peak proportional set size of
that process and all of Ray's, the object store included.
"""

import argparse
import json
import shutil
import subprocess
import sys
import threading
import time
from contextlib import closing, suppress
from functools import partial
from pathlib import Path

import numpy as np
import psutil

from benchmarks.speed.turns import spread
from sarforge.data.shards.manifest import Manifest, SensorInfo, write_manifest
from sarforge.data.shards.sample import Sample
from sarforge.data.shards.tar import write_shard
from sarforge_platform.cli.output import table
from sarforge_platform.ray.cluster import connect
from sarforge_platform.ray.stream import ray_blocks
from sarforge_platform.recipe import load_recipe
from sarforge_platform.train.job import Job

SAMPLES_PER_SHARD, SIDE, DISTINCT_SHARDS = 128, 128, 16
INGESTED_PER_SHARD = 384  # about the 24 MiB that ingest aims for
BASE_SHARDS, BASE_STEPS = 50, 80
_ITSELF = (sys.executable, "-m", "benchmarks", "speed", "stream_scaling")


def shard_set(
    folder: Path, count: int, per_shard: int = SAMPLES_PER_SHARD, listed_only: bool = False
) -> Path:
    """Noise. The shards are hard links to a few files, to spare the disk."""
    root, rng = folder / f"shards-{count}", np.random.default_rng(0)
    if not (root / "manifest.json").exists():
        shutil.rmtree(root, ignore_errors=True)
        shards = []
        for index in range(min(count, DISTINCT_SHARDS)):
            noise = rng.standard_normal((per_shard, 1, SIDE, 2 * SIDE), np.float32)
            samples = [
                Sample(f"{index}-{i}", "x", "", 0, 0, n.view(np.complex64))
                for i, n in enumerate(noise)
            ]
            shards.append(write_shard(root, f"{index}.tar", samples))
        for index in range(DISTINCT_SHARDS, count):
            twin = shards[index % DISTINCT_SHARDS]
            if not listed_only:
                (root / f"{index}.tar").hardlink_to(root / twin.path)
            shards.append(twin.model_copy(update={"path": f"{index}.tar"}))
        sensors = {"x": SensorInfo(kind="complex", channels=1, level=0.75 * 2**0.5)}
        write_manifest(root, Manifest(sensors=sensors, shards=shards))
    return root


def job_of(data: Path, steps: int) -> Job:
    return Job.open(load_recipe("safe", [f"train.steps={steps}"]), data, data / "unused")


def family_memory() -> int:
    total = 0
    for process in (psutil.Process(), *psutil.Process().children(recursive=True)):
        with suppress(psutil.Error):
            total += process.memory_full_info().pss
    return total


def stream(data: Path, steps: int) -> dict[str, float]:
    readings, done = [], threading.Event()

    def watch() -> None:
        while not done.wait(0.5):
            readings.append(family_memory())

    load_recipe("safe")  # imports, which are no part of the stream
    with connect():
        watcher = threading.Thread(target=watch)
        watcher.start()
        start = time.perf_counter()
        with closing(
            job_of(data, steps).batches(1, read=partial(ray_blocks, readers=1))
        ) as batches:
            next(batches)
            first_s = time.perf_counter() - start
            assert 1 + sum(1 for _ in batches) == steps
        done.set()
        watcher.join()
    return {"first_s": first_s, "peak_mb": max(readings) / 1e6}


def planning_s(data: Path) -> float:
    """From the stored manifest to the first read of one of 64 workers, at step 900,000."""
    recipe = load_recipe("safe", ["train={steps: 1000000, batch: 8192}"])
    start = time.perf_counter()
    job = Job.open(recipe, data, data)
    assert job.manifest.digest() and job.summary.channels
    next(job.plan.visits(range(900_000, job.steps), 17, 64))
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/stream_scaling"))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--case", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.case:
        print(json.dumps(stream(Path(arguments.case[0]), int(arguments.case[1]))))
        return
    out, rows = arguments.out.resolve(), []
    for factor in (1, 10):
        shards, steps = factor * BASE_SHARDS, factor * BASE_STEPS
        command = [*_ITSELF, "--case", str(shard_set(out, shards)), str(steps)]
        runs = [
            json.loads(subprocess.check_output(command).splitlines()[-1])
            for _ in range(arguments.repeats)
        ]
        figures = (spread([run[name] for run in runs]) for name in ("first_s", "peak_mb"))
        rows.append((shards, steps, *figures))
    print(table(("Shards", "Steps", "First batch, s", "Peak memory, MB"), rows))
    print(f"Planning 100,000 shards: {planning_s(shard_set(out, 100_000, listed_only=True)):.2f} s")

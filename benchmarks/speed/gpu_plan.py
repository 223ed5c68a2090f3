"""What the README's cluster command asks of 8 GPUs, their hosts and storage, on a 1 TB archive.

The archive is a manifest that lists one real shard of 128² complex speckle many times, beside the
manual's simulated looks. No GPU is used: a step's time is the dry run's estimate.
"""

import argparse
import math
import statistics
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
import torch.distributed as dist
from torch.testing._internal.distributed.fake_pg import FakeStore

from benchmarks.speed.step_operators import Launches
from sarforge.data.shards.manifest import Manifest, SensorInfo, read_manifest, write_manifest
from sarforge.data.shards.sample import Sample
from sarforge.data.shards.tar import write_shard
from sarforge.io.options import ReadOptions
from sarforge.simulate import SimulateOptions, simulate
from sarforge_platform.cli.output import table
from sarforge_platform.ingest import IngestOptions, ingest
from sarforge_platform.recipe import load_recipe
from sarforge_platform.stream.batches import assemble
from sarforge_platform.stream.read import read_block, read_tasks
from sarforge_platform.train.dry_run import meta_batch, plan_run
from sarforge_platform.train.job import Job

WORKERS, BATCH = 8, 2048
LOOKS = {"objects": (375, 6000), "places": (50, 250)}
"""How many subjects are simulated, and how many the manual's command makes."""
ARCHIVE_BYTES, SHARD_BYTES, TILE = 10**12, 25 * 10**6, 128
PLANNED_STEPS, TIMED_STEPS = 3000, 12


def write_looks(folder: Path) -> Manifest:
    counts = {name: made for name, (made, _) in LOOKS.items()}
    simulate(folder / "looks", SimulateOptions(scenes=0, targets=0, cities=0, **counts))
    sources = [folder / "looks" / name for name in LOOKS]
    ingest(
        sources, folder / "shards", IngestOptions(read=ReadOptions(range_axis="cols"), local=True)
    )
    return read_manifest(folder / "shards")


def write_archive(root: Path, looks: Manifest, channels: int) -> None:
    count = SHARD_BYTES // (channels * TILE**2 * 4)
    parts = np.random.default_rng(0).normal(size=(count, channels, TILE, TILE, 2))
    tiles = parts.astype(np.float32).view(np.complex64)[..., 0]
    samples = [Sample(str(i), "archive", "scene", 0, i, tile) for i, tile in enumerate(tiles)]
    shard = write_shard(root, f"archive-{channels}.tar", samples)
    shards = [shard] * (ARCHIVE_BYTES // shard.bytes)
    for name, (made, wanted) in LOOKS.items():
        shards += [own for own in looks.shards if own.sensor == name] * (wanted // made)
    shapes = {"shapes": {f"{TILE}×{TILE}": count}}
    archive = SensorInfo(kind="complex", channels=channels, level=1, statistics=shapes)
    write_manifest(root, Manifest(sensors=looks.sensors | {"archive": archive}, shards=shards))


def collectives(job: Job) -> int:
    """Of a step that is not logged, as one of 8 workers, on torch's meta device."""
    method = job.build_method().to("meta").train()
    method.wants_diagnostics = False
    channels = 2 if method.pairs_channels else method.frozen().config.channels
    dist.init_process_group("fake", store=FakeStore(), rank=0, world_size=WORKERS)
    with Launches() as launches:
        method(meta_batch(job.summary, channels, BATCH // WORKERS)).total().backward()
        method.after_step(0.5)
    dist.destroy_process_group()
    return sum(count for operator, count in launches.counts.items() if "c10d" in operator)


def bytes_per_step(job: Job, rank: int) -> float:
    """Of the shards that the plan has one worker fetch."""
    visits = job.plan.visits(range(PLANNED_STEPS), rank, WORKERS)
    fetches = Counter((visit.source, visit.shard) for visit in visits)
    sizes = [source.column("bytes") for source in job.plan.sources]
    return (
        sum(n * int(sizes[source][shard]) for (source, shard), n in fetches.items()) / PLANNED_STEPS
    )


def most_repeats(job: Job) -> int:
    """A pass over a source draws each sample once for each of its patches."""
    return max(
        math.ceil(s.share * job.samples_drawn / s.samples / s.patches_per_tile) * s.patches_per_tile
        for s in job.plan.sources
    )


def assembly_s(job: Job, rank: int) -> float:
    """The training process's CPU time for one batch, from blocks that readers have cut."""
    method, steps = job.build_method(with_teacher=False), range(TIMED_STEPS)
    format = job.patch_format(method.frozen().config.channels, method.pairs_channels)
    tasks = read_tasks(job.data, job.plan, job.plan.visits(steps, rank, WORKERS), format, 0)
    blocks, seconds = [read_block(task) for task in tasks], []
    for _ in range(5):
        start = time.process_time()
        for _ in assemble(blocks, steps, job.plan.slots(rank, WORKERS), packed=True):
            pass
        seconds.append((time.process_time() - start) / len(steps))
    return statistics.median(seconds)


def measure(name: str, data: Path) -> list[str]:
    recipe = load_recipe(name, [f"cluster.workers={WORKERS}", f"train.batch={BATCH}"])
    plan, job = plan_run(recipe, data, data / "run"), Job.open(recipe, data, data / "run")
    step_s = BATCH / plan["estimates"]["gpu"]["samples_per_s"]
    rates = [bytes_per_step(job, rank) / step_s * 8e-9 for rank in range(WORKERS)]
    host_s = max(assembly_s(job, rank) for rank in (0, WORKERS - 1))
    return [
        str(collectives(job)),
        f"{max(rates):.1f} (mean {statistics.mean(rates):.1f})",
        f"{most_repeats(job):,}",
        f"{host_s / step_s:.2f} ({host_s * 1e3:.1f} of {step_s * 1e3:.1f} ms)",
        str(len(plan["warnings"])),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recipes", nargs="*", default=["safe-distill", "safe-general"])
    recipes, rows = parser.parse_args().recipes, []
    with tempfile.TemporaryDirectory() as folder:
        looks = write_looks(Path(folder))
        for channels in (1, 2):
            write_archive(data := Path(folder, "shards"), looks, channels)
            rows += [[name, channels, *measure(name, data)] for name in recipes]
    measures = "Collectives", "Busiest GPU, Gbit/s", "Most repeats", "Host over step", "Warnings"
    print(table(("Recipe", "Polarisations", *measures), rows))

"""Shards to batches: SARForge against `ray.data.read_webdataset` and the `webdataset` loader.

Every loader makes one pass over the same local shards and gives batches of the same tensors, which
a first, untimed pass checks. Only SARForge verifies checksums and can resume mid-pass.
"""

import argparse
import hashlib
import json
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import ray.data
import torch
import webdataset

from benchmarks.speed.stream_scaling import INGESTED_PER_SHARD, shard_set
from benchmarks.speed.turns import spread
from sarforge_platform.cli.output import table
from sarforge_platform.ray.cluster import connect, usable_cores
from sarforge_platform.ray.stream import ray_blocks
from sarforge_platform.recipe import load_recipe
from sarforge_platform.train.job import Job, Reader, read_here

BATCH, PATCH = 128, 100
CHECKED_SHARDS = 8
RAY, WEBDATASET = "ray.data.read_webdataset", "webdataset loader"
Batches = Iterator[tuple[torch.Tensor, torch.Tensor]]
"""Pixels and validity masks."""


def cut(sample: dict[str, Any], level: float) -> dict[str, np.ndarray]:
    """The baselines' work on a decoded sample. It crops first, so as to convert no spare pixel."""
    iq = sample["iq.npy"]
    top, left = ((side - PATCH) // 2 for side in iq.shape[2:])
    patch = iq[:, :, top : top + PATCH, left : left + PATCH]
    pairs = np.empty((len(iq), PATCH, PATCH, 2), np.float32)
    pairs[..., 0], pairs[..., 1] = patch[:, 0], patch[:, 1]
    pairs *= np.float32(sample["json"]["scale"] / level)
    return {"pairs": pairs}


def tensors(pairs: np.ndarray | torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """These shards have no nodata, so the baselines are spared moving masks."""
    valid = torch.ones(len(pairs), PATCH, PATCH, dtype=torch.bool)
    return torch.view_as_complex(torch.as_tensor(pairs)), valid


def shards_of(job: Job) -> tuple[list[str], Callable[[dict[str, Any]], dict[str, np.ndarray]]]:
    paths = [f"{job.data}/{shard.path}" for shard in job.manifest.shards]
    return paths, partial(cut, level=job.manifest.sensors["x"].level)


def with_ray_data(job: Job) -> Batches:
    """Cuts inside the read task, and shuffles only the files: a row buffer would slow it."""
    paths, prepare = shards_of(job)
    dataset = ray.data.read_webdataset(
        paths,
        decoder=[True, prepare],
        shuffle="files",
        concurrency=usable_cores(),
        override_num_blocks=len(paths),
    )
    for batch in dataset.iter_batches(batch_size=BATCH):
        yield tensors(batch["pairs"])


def with_webdataset(job: Job) -> Batches:
    """One worker process a core, each of which makes whole batches."""
    paths, prepare = shards_of(job)
    dataset = webdataset.WebDataset(paths, shardshuffle=len(paths)).shuffle(1000).decode()
    dataset = dataset.map(prepare).to_tuple("pairs").batched(BATCH)
    for (pairs,) in webdataset.WebLoader(dataset, batch_size=None, num_workers=usable_cores()):
        yield tensors(pairs)


def with_sarforge(job: Job, read: Reader) -> Batches:
    for batch, _ in job.batches(1, read=read):
        yield batch.pixels, batch.valid


def loaders() -> dict[str, Callable[[Job], Batches]]:
    through_ray = {
        f"SARForge, Ray Data, cluster.readers={count}": partial(ray_blocks, readers=count)
        for count in sorted({1, usable_cores()})
    }
    readers = {**through_ray, "SARForge, in process": read_here}
    ours = {name: partial(with_sarforge, read=read) for name, read in readers.items()}
    return {RAY: with_ray_data, WEBDATASET: with_webdataset, **ours}


def one_pass(out: Path, shards: int) -> Job:
    data = shard_set(out, shards, INGESTED_PER_SHARD)
    settings = [
        f"train={{epochs: 1, batch: {BATCH}}}",
        f"data={{patch: {PATCH}, crop: centre, patches_per_tile: 1}}",  # as the baselines cut
    ]
    return Job.open(load_recipe("safe", settings), data, data / "unused")


def contents(batches: Batches) -> Counter[bytes]:
    """What a pass gives, in any order. Adding 0 makes −0 and 0 the same bytes."""
    return Counter(
        hashlib.sha256((pixels.numpy() + 0).tobytes() + valid.numpy().tobytes()).digest()
        for batch in batches
        for pixels, valid in zip(*batch, strict=True)
    )


def cpu_s() -> float:
    """Of this process and all below it, Ray's included."""
    total = 0.0
    for process in (psutil.Process(), *psutil.Process().children(recursive=True)):
        with suppress(psutil.Error):
            total += sum(process.cpu_times()[:4])
    return total


def measure(out: Path, shards: int, repeats: int) -> dict[str, list[tuple[float, float]]]:
    """Samples a second and CPU microseconds a sample, of each pass."""
    small, job = one_pass(out, CHECKED_SHARDS), one_pass(out, shards)
    passes: dict[str, list[tuple[float, float]]] = {name: [] for name in loaders()}
    with connect():
        given = {name: contents(load(small)) for name, load in loaders().items()}
        if differing := [name for name in given if given[name] != given[WEBDATASET]]:
            raise SystemExit(f"Not the tensors of the {WEBDATASET}: {'; '.join(differing)}.")
        for _ in range(repeats):
            for name, load in loaders().items():
                used, start = cpu_s(), time.perf_counter()
                samples = sum(len(pixels) for pixels, _ in load(job))
                seconds = time.perf_counter() - start
                if samples != job.plan.samples:
                    raise SystemExit(f"{name} gave {samples} of {job.plan.samples} samples.")
                passes[name].append((samples / seconds, 1e6 * (cpu_s() - used) / samples))
    return passes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/stream_speed"))
    parser.add_argument("--shards", type=int, default=96)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "The given NumPy array is not writable")  # Ray's, uncopied
    saved = arguments.out / f"{arguments.shards}-shards-{arguments.repeats}-repeats.json"
    if not saved.exists():
        passes = measure(arguments.out.resolve(), arguments.shards, arguments.repeats)
        saved.write_text(json.dumps(passes))
    figures = {name: np.array(runs).T for name, runs in json.loads(saved.read_text()).items()}
    rows = [
        (
            name,
            spread(speed, 0),
            f"{np.median(cpu):.0f}",
            *(spread(speed / figures[baseline][0]) for baseline in (RAY, WEBDATASET)),
        )
        for name, (speed, cpu) in figures.items()
    ]
    print(table(("Loader", "Samples a second", "CPU µs a sample", "× Ray's", "× webdataset"), rows))

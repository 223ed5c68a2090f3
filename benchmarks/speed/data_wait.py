"""How long does training wait for data from S3? One Ray Train worker, and Ceph on this machine.

A run is paused long before its last step, so that its readers never finish early. The wait misses
the CPU that reading takes from training, so each run is followed by the same steps with batches
that are already in memory.
"""

import argparse
import itertools
import json
import os
import runpy
import tempfile
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch

from benchmarks.speed.stream_scaling import INGESTED_PER_SHARD, shard_set
from benchmarks.speed.turns import spread
from sarforge import storage
from sarforge.data.batch import Batch
from sarforge_platform.cli.output import table
from sarforge_platform.ray.cluster import connect, usable_cores
from sarforge_platform.recipe import Recipe, load_recipe
from sarforge_platform.train.job import Job
from sarforge_platform.train.launch import pretrain
from sarforge_platform.train.loop import Record, WorkerContext, train_worker

SHARDS = 16
DATA = "s3://sarforge/shards"


@dataclass(frozen=True)
class Case:
    settings: tuple[str, ...]
    intervals: int
    """Log intervals after which the run is asked to pause. It does so an interval later."""
    intervals_in_memory: int
    runs: int


CASES = {
    "safe-cpu": Case(("train.log_every=10",), 15, 4, runs=2),
    # With the usual window of eight shards, so few steps would need no second read.
    "safe": Case(("train.log_every=1", "data.shuffle_shards=1"), 4, 3, runs=1),
}


class Preloaded(Job):
    def batches(self, channels: int, *_: Any) -> Generator[tuple[Batch, set[str]], None, None]:
        with closing(super().batches(channels)) as stream:
            held = list(itertools.islice(stream, 4))
        return (batch for batch in itertools.cycle(held))


@contextmanager
def served(shards: Path) -> Iterator[None]:
    """A new S3 server that holds `shards` at `DATA`, with this process's AWS variables on it."""
    script = Path(__file__).parents[2] / "infra" / "local_s3.py"
    local_s3 = SimpleNamespace(**runpy.run_path(str(script)))
    if reason := local_s3.why_unavailable():
        raise SystemExit(reason)
    with tempfile.TemporaryDirectory() as folder, local_s3.reserve_port() as holder:
        server = local_s3.new_server(holder.getsockname()[1])
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            del os.environ[name]
        os.environ.update(server.environment)
        local_s3.start(Path(folder), server)
        try:
            for path in shards.iterdir():
                storage.write_bytes(f"{DATA}/{path.name}", path.read_bytes())
            yield
        finally:
            local_s3.stop(Path(folder))


def figures_of(recipe: Recipe, case: Case, shards: Path) -> dict[str, float]:
    """The first log interval holds the start of the stream, and counts only as that."""
    streamed: list[Record] = []
    in_memory: list[Record] = []

    def note(record: Record) -> bool:
        streamed.append(record)
        return len(streamed) >= case.intervals

    def note_all(records: list[Record]) -> bool:
        in_memory.extend(records)
        return len(in_memory) >= case.intervals_in_memory

    with tempfile.TemporaryDirectory() as out:
        pretrain(recipe, DATA, f"{out}/streamed", note)
        job = Preloaded.open(recipe, shards, f"{out}/in-memory")
        train_worker(job, WorkerContext(torch.device("cpu"), note_all))
    share = np.array([record["data_wait_share"] for record in streamed])
    step_s, in_memory_s = (
        np.array([recipe.train.batch / record["samples_per_s"] for record in records])
        for records in (streamed, in_memory)
    )
    return {
        "steps": streamed[-1]["step"] - streamed[0]["step"],
        "first_s": share[0] * step_s[0] * streamed[0]["step"],
        "share": 100 * np.average(share[1:], weights=step_s[1:]),
        "worst": 100 * share[1:].max(),
        "step_s": step_s[1:].mean(),
        "in_memory_s": in_memory_s[1:].mean(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/data_wait"))
    parser.add_argument("--recipes", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--repeats", type=int, help="by default 2 of safe-cpu and 1 of safe")
    arguments = parser.parse_args()
    out = arguments.out.resolve()
    runs = sorted(
        (repeat, name)
        for name in arguments.recipes
        for repeat in range(arguments.repeats or CASES[name].runs)
    )
    saved = {(repeat, name): out / f"{name}-{repeat}.json" for repeat, name in runs}
    if missing := [(name, path) for (_, name), path in saved.items() if not path.exists()]:
        shards = shard_set(out, SHARDS, INGESTED_PER_SHARD)
        torch.set_num_threads(usable_cores())  # as the worker does
        with served(shards), connect():
            for name, path in missing:
                recipe = load_recipe(name, CASES[name].settings)
                path.write_text(json.dumps(figures_of(recipe, CASES[name], shards)))
    columns = {
        "Steps": ("steps", 0),
        "First batch, s": ("first_s", 1),
        "Wait after it, %": ("share", 2),
        "Worst interval, %": ("worst", 2),
        "Step, s": ("step_s", 3),
        "From memory, s": ("in_memory_s", 3),
    }
    rows = []
    for name in arguments.recipes:
        own = [json.loads(path.read_text()) for run, path in saved.items() if run[1] == name]
        rows.append(
            (name, *(spread([r[k] for r in own], digits) for k, digits in columns.values()))
        )
    print(table(("Recipe", *columns), rows))

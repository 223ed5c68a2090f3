"""SAFE's training speed at the published settings, from shards on disk. Run it on an idle machine.

SARForge's `pretrain`, a plain PyTorch loop and, if it is installed, Lightly's MSN each live in a
process of their own and take one step in turn, in float32 on all of the CPU's cores. Ray Train
cannot be held between steps, so SARForge is then timed on it alone.
"""

import argparse
import multiprocessing
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from importlib.util import find_spec
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np
import torch

from benchmarks.speed.stream_scaling import shard_set
from benchmarks.speed.training_baselines import lightly_steps, plain_steps
from benchmarks.speed.turns import in_turns, spread
from sarforge_platform.cli.output import table
from sarforge_platform.cpu import keep_freed_memory, usable_cores
from sarforge_platform.recipe import load_recipe
from sarforge_platform.train.launch import pretrain
from sarforge_platform.train.logs import read_metrics

OURS, PLAIN, WARM_UP, SHARDS = "SARForge", "Plain PyTorch and timm", 2, 64
Trainer = Callable[[Path, int, Callable[[], bool]], object]
"""Takes the shards, the batch size, and a function to call after each step; True means stop."""


def ours(data: Path, batch: int, after_step: Callable[[], bool], workers: int = 0) -> list[dict]:
    overrides = f"train={{batch: {batch}, log_every: 1}}", f"cluster.workers={workers}"
    with tempfile.TemporaryDirectory() as out:
        recipe = load_recipe("safe", [*overrides, "cluster.gpus=false"])
        pretrain(recipe, data, out, on_record=lambda _: after_step())
        return read_metrics(out)


def baseline(
    steps: Callable[[Path, int], Iterator[None]], data: Path, batch: int, after_step: Callable
) -> None:
    for _ in steps(data, batch):
        if after_step():
            return


def serve(trainer: Trainer, data: Path, batch: int, threads: int, pipe: Connection) -> None:
    def after_step() -> bool:
        pipe.send("done")
        return pipe.recv() == "stop"

    torch.set_num_threads(threads)
    if trainer is ours:
        keep_freed_memory()  # as `sarforge pretrain` does
    trainer(data, batch, after_step)


@contextmanager
def started(trainer: Trainer, data: Path, batch: int, threads: int) -> Iterator[Callable]:
    """Gives a function that has the warmed-up trainer take one more step."""
    pipe, far_end = multiprocessing.Pipe()
    process = multiprocessing.get_context("spawn").Process(
        target=serve, args=(trainer, data, batch, threads, far_end)
    )

    def step() -> None:
        pipe.send("step")
        pipe.recv()

    process.start()
    far_end.close()
    try:
        pipe.recv()
        for _ in range(WARM_UP - 1):
            step()
        yield step
    finally:
        with suppress(BrokenPipeError):
            pipe.send("stop")
        process.join()


def rates_on_ray(data: Path, batch: int, steps: int) -> np.ndarray:
    stops = iter([False] * (WARM_UP + steps - 1))
    records = ours(data, batch, lambda: next(stops, True), workers=1)
    return np.array([record["samples_per_s"] for record in records[WARM_UP:][:steps]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=6)
    parser.add_argument("--ray-steps", type=int, default=4, help="0 leaves Ray Train out")
    parser.add_argument("--batch", type=int, default=load_recipe("safe").train.batch)
    parser.add_argument("--threads", type=int, default=usable_cores(), help="Ray Train takes all")
    arguments = parser.parse_args()
    batch, threads = arguments.batch, arguments.threads
    trainers = {OURS: ours, PLAIN: partial(baseline, plain_steps)}
    if find_spec("lightly"):
        trainers["Lightly's MSN"] = partial(baseline, lightly_steps)
    else:
        print("Lightly is left out. To add it: pip install --no-deps lightly==1.6.0")
    with tempfile.TemporaryDirectory() as folder:
        data = shard_set(Path(folder), SHARDS)
        with ExitStack() as stack:
            steps = {
                name: stack.enter_context(started(trainer, data, batch, threads))
                for name, trainer in trainers.items()
            }
            seconds = in_turns(steps, arguments.repeats)
        rows = [(n, spread(batch / s, 1), spread(s / seconds[OURS])) for n, s in seconds.items()]
        title = f"Batch of {batch}, {threads} threads"
        print(table((title, "Samples a second", "SARForge is faster by"), rows), flush=True)
        if arguments.ray_steps:
            rates = rates_on_ray(data, batch, arguments.ray_steps)
            print(f"SARForge on Ray Train and Ray Data: {spread(rates, 1)} samples a second")
            print(
                f"Over the plain loop's median: {spread(rates * np.median(seconds[PLAIN]) / batch)}"
            )

"""What the benchmarks share: their flags, and runs and scores that are kept."""

import argparse
import json
import logging
import os
import shutil
import time
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

import sarforge
from sarforge_platform.cpu import keep_freed_memory
from sarforge_platform.ingest import IngestOptions, ingest
from sarforge_platform.recipe import load_recipe
from sarforge_platform.train.launch import pretrain

Scores = dict[str, Any]


def data_parser(description: str | None, out: str | None = None) -> argparse.ArgumentParser:
    """With --data, and with --out if the benchmark keeps its runs in the folder runs/`out`."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    data = os.environ.get("SARFORGE_TEST_DATA", "../shared/data")
    parser.add_argument("--data", type=_folder, default=data, help="see docs/datasets.md")
    if out:
        parser.add_argument("--out", type=_folder, default=f"runs/{out}")
    return parser


def _folder(path: str) -> Path:
    return Path(path).resolve()


def study_parser(
    description: str | None, name: str, paired: bool = True
) -> argparse.ArgumentParser:
    logging.getLogger("sarforge_platform.ingest").setLevel(logging.ERROR)  # labels lack on purpose
    parser = data_parser(description, name)
    parser.add_argument(
        "overrides", nargs="*", metavar="KEY=VALUE", help="for every run; use a new --out for each"
    )
    if paired:
        parser.add_argument("--seeds", type=int, default=5)
        parser.add_argument(
            "--split",
            choices=("test", "validation"),
            default="test",
            help="what is scored; choose settings on validation",
        )
    return parser


def kept(path: Path, compute: Callable[[], Scores]) -> Scores:
    """What `compute` gives. It is saved, so that a benchmark that was stopped goes on."""
    if not path.exists():
        scores = compute()
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(scores))
    return json.loads(path.read_text())


def by_seed(
    arms: Iterable[str], seeds: int, folder: Path, score: Callable[[str, int], Scores]
) -> dict[str, list[Scores]]:
    """Each arm's kept scores. All arms finish a seed before any starts the next."""
    found: dict[str, list[Scores]] = {arm: [] for arm in arms}
    for seed, (arm, runs) in product(range(seeds), found.items()):
        runs.append(kept(folder / f"{arm}-{seed}.json", partial(score, arm, seed)))
    return found


def trained(
    recipe: str, overrides: Iterable[str], shards: Path, run: Path
) -> tuple[sarforge.FrozenModel, float]:
    """The model, and the CPU seconds that training it took."""

    def train() -> Scores:
        keep_freed_memory()  # as `sarforge pretrain` does
        start = time.process_time()
        pretrain(load_recipe(recipe, ["cluster.workers=0", *overrides]), shards, run)
        return {"cpu_s": time.process_time() - start}

    cpu_s = kept(run / "cost.json", train)["cpu_s"]
    return sarforge.load(run), cpu_s


def shard_set(
    folder: Path,
    samples: Iterable[Mapping[str, np.ndarray]],
    pool: Path | None = None,
    **options: Any,
) -> Path:
    """Shards of `samples`, added to a copy of the shard set `pool`.

    A sample has "images", and may have "masks" and "heights". `options` are those of ingest.
    """
    shards, ready = folder / "shards", folder / "ready"
    if not ready.exists():
        for index, layers in enumerate(samples):
            for layer, array in layers.items():
                (folder / layer).mkdir(parents=True, exist_ok=True)
                np.save(folder / layer / f"{folder.name}-{index}.npy", array)
        if pool:
            shutil.copytree(pool, shards, dirs_exist_ok=True)
        labels = {name: folder / name for name in ("masks", "heights") if (folder / name).exists()}
        ingest([folder / "images"], shards, IngestOptions(local=True, **labels, **options))
        ready.touch()
    return shards

"""What the benchmarks of the papers share: their flags, runs that are kept, and paired figures."""

import argparse
import json
import logging
import os
import shutil
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import sarforge
from sarforge_platform.cli.output import table
from sarforge_platform.cpu import keep_freed_memory
from sarforge_platform.ingest import IngestOptions, ingest
from sarforge_platform.recipe import load_recipe
from sarforge_platform.train.launch import pretrain

Scores = dict[str, Any]


def study_parser(
    description: str | None, name: str, paired: bool = True
) -> argparse.ArgumentParser:
    logging.getLogger("sarforge_platform.ingest").setLevel(logging.ERROR)  # labels lack on purpose
    parser = argparse.ArgumentParser(description=description)
    data = os.environ.get("SARFORGE_TEST_DATA", "../shared/data")
    parser.add_argument("--data", type=lambda path: Path(path).resolve(), default=data)
    parser.add_argument("--out", type=lambda path: Path(path).resolve(), default=f"runs/{name}")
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


def paired_difference(values: Sequence[float], controls: Sequence[float], digits: int = 3) -> str:
    """The mean difference between runs of the same seed, and its 95% interval by Student's t."""
    differences = np.subtract(values, controls)
    text = f"{differences.mean():+.{digits}f}"
    if len(differences) < 2:
        return text
    half = stats.t.ppf(0.975, len(differences) - 1) * stats.sem(differences)
    low, high = differences.mean() - half, differences.mean() + half
    return f"{text} ({low:+.{digits}f} to {high:+.{digits}f})"


def paired_table(
    title: str,
    arms: Mapping[str, Sequence[Scores]],
    metrics: Sequence[str],
    controls: Sequence[str],
    digits: int = 3,
) -> str:
    """Each arm's mean over its seeds, then its difference from each of the `controls`."""

    def cell(arm: str, metric: str, control: str | None) -> str:
        values, others = ([s.get(metric) for s in arms[name]] for name in (arm, control or arm))
        if arm == control or None in values + others:
            return ""
        return (
            paired_difference(values, others, digits)
            if control
            else f"{np.mean(values):.{digits}f}"
        )

    tables = []
    for control in (None, *(name for name in controls if name in arms)):
        shown = [*metrics] if control else [*metrics, "cpu_s"]
        rows = [(arm, *(cell(arm, m, control) for m in shown)) for arm in arms if arm != control]
        tables.append(table((f"Less '{control}'" if control else title, *shown), rows))
    return "\n\n".join(tables)

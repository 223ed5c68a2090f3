"""Do safe-distill-cpu's frozen features beat what a user could download? Trains it, and scores it.

Each run trains in this process, on one core. Finished runs and scores are not repeated.
"""

import time
from collections.abc import Sequence
from pathlib import Path

import torch

import sarforge
from benchmarks.accuracy import transfer_data, transfer_tables
from benchmarks.runner import data_parser, kept, trained
from sarforge.core.settings import merge
from sarforge_eval.cache import Cache
from sarforge_eval.results import RESULT, Result, read_result, result_folder, write_outcome
from sarforge_eval.suite import parse_suite, run_probe
from sarforge_platform.cpu import keep_freed_memory
from sarforge_platform.recipe import load_recipe
from sarforge_platform.train.job import Job
from sarforge_platform.train.teaching import with_teacher

RECIPE, FIRST = "safe-distill-cpu", "seed-0"
_SHORT = ["train.steps=800", "method.teacher.patches=1200"]
_LARGE = "method.network={stem: [24, 64, 128, 192], stem_depth: [1, 2], depth: 2}"
_FURTHER = ["train.steps=400", "method.teacher.patches=600", "optimiser.learning_rate=1e-3"]
PARTS = {
    "no-channel-means": {"maps": {"scales": 0}},
    "no-predicted-statistics": {"maps": {"predicted": 0}},
    "no-like-cells": {"maps": {"reach": 0}},
    "no-layout": {"layout": 0.0},
    "no-texture": {"texture": 0.0},
    "no-surround": {"surround": 0.0},
    "one-orientation": {"orientations": 1},
}
"""Settings that play no part in training, so these runs take the first seed's weights."""
FURTHER = {f"further on {name}": name for name in (*transfer_data.DENSE, *transfer_data.CHIPS)}
"""Runs that go on from the first seed, on one set's training images, and are scored on that set."""
STUDIES: dict[str, dict[str, list[str]]] = {
    "headline": {f"seed-{seed}": [f"train.seed={seed}"] for seed in range(3)},
    "curve": {
        "4-minutes": _SHORT,
        "60-minutes": [_LARGE, "train.steps=8000", "method.teacher.patches=15000"],
    },
    "ablation": {
        "4-minutes": _SHORT,
        "no-teacher": [*_SHORT, "method.lambda_teacher=0"],
        "no-statistics": [*_SHORT, "method.lambda_statistics=0"],
        "no-contrast": [*_SHORT, "method.lambda_contrast=0"],
        "no-context": [*_SHORT, "method.teacher={context: 64, patches: 2400}"],
        "no-muon": [*_SHORT, "optimiser.muon_rate=null"],
    },
    "parts": {name: [] for name in PARTS},
    "further": dict.fromkeys(FURTHER, _FURTHER),
}
"""The overrides of each run."""


def teacher_seconds(overrides: Sequence[str], shards: Path, run: Path) -> float:
    """Of the CPU, for the teacher's maps. Runs that share them are each charged in full."""
    recipe, start = load_recipe(RECIPE, ["cluster.workers=0", *overrides]), time.process_time()
    if (taught := with_teacher(Job.open(recipe, shards, run)).taught) is None:
        return 0.0
    cost = run.parent / f"teacher-{taught.key}.json"
    return kept(cost, lambda: {"cpu_s": time.process_time() - start})["cpu_s"]


def train(name: str, overrides: Sequence[str], data: Path, out: Path) -> None:
    run = out / name
    if name in PARTS:
        if not run.exists():
            model = sarforge.load(out / FIRST)
            model.info.network = merge(model.info.network, PARTS[name])
            model.save(run)
        return
    shards = transfer_data.general_shards(data, out)
    if name in FURTHER:
        shards = transfer_data.own_shards(FURTHER[name], data, out)
        overrides = [*overrides, f"train.init={out / FIRST}"]
    cost = kept(run / "maps.json", lambda: {"cpu_s": teacher_seconds(overrides, shards, run)})
    teacher, student = cost["cpu_s"] / 60, trained(RECIPE, overrides, shards, run)[1] / 60
    print(f"{name}: {run / 'model'} ({teacher:.1f} + {student:.1f} CPU-minutes)", flush=True)


def score(names: Sequence[str], entries: Sequence[dict], out: Path) -> dict[str, list[Result]]:
    """The controls run beside the first seed alone, since all runs share the draws of labels."""
    cache, results = Cache(out / "cache"), {name: [] for name in names}
    for entry in entries:
        for name in names:
            if not entry["name"].startswith(FURTHER.get(name, "")):
                continue
            folder = Path(result_folder(out / "eval", name, entry["name"]))
            if not (folder / RESULT).exists():
                settings = entry if name == FIRST else entry | {"controls": []}
                (probe,) = parse_suite({"probes": [settings]}, out, __file__)
                model = sarforge.load(out / name)
                write_outcome(out / "eval", run_probe(model, probe, name, cache))
            results[name].append(read_result(folder))
    return results


def main() -> None:
    parser = data_parser(__doc__, "transfer")
    runs = {name: overrides for study in STUDIES.values() for name, overrides in study.items()}
    parser.add_argument("names", nargs="*", help=f"of {', '.join([*STUDIES, *runs])}")
    parser.add_argument("--sets", nargs="*", help="score only those that start so; by default all")
    arguments = parser.parse_args()
    wanted = [n for word in arguments.names or ["headline"] for n in STUDIES.get(word, [word])]
    names = list(dict.fromkeys([FIRST, *wanted]))
    if unknown := [name for name in names if name not in runs]:
        parser.error(f"there is no study or run '{unknown[0]}'")
    torch.set_num_threads(1)
    keep_freed_memory()
    data, out = arguments.data, arguments.out
    out.mkdir(parents=True, exist_ok=True)
    for name in names:
        train(name, runs[name], data, out)
    starts = ("",) if arguments.sets is None else tuple(arguments.sets)
    if entries := [e for e in transfer_data.probes(data, out) if e["name"].startswith(starts)]:
        results = score(names, entries, out)
        transfer_tables.show(results, [name for name in names if name in STUDIES["headline"]])
        for result in results[FIRST]:
            print(f"{result.name}: {result.audit.verdict}. {result.audit.reason}")

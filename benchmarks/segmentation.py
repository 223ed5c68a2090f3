"""Land cover from a few labelled cells: the scene-clustering ablation, and the quadtree model.

Each scene is a 4×4 chequerboard. One colour is the test area. Everything that is learned or chosen,
with or without labels, comes from the other.
"""

import argparse
import json
import logging
import os
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import sarforge
from sarforge.io.image import SarImage
from sarforge_eval import pictures
from sarforge_eval.audit import audit
from sarforge_eval.datasets.scenes import Region, SceneOptions, SceneSet, load_scenes
from sarforge_eval.metrics.classes import class_scores, confusion_matrix, per_class_scores
from sarforge_eval.probes.dense.cells import cells_by_class, in_turn, only_in
from sarforge_eval.probes.quadtree.fit import fit_refiner
from sarforge_eval.report import write_report
from sarforge_eval.results import Outcome, Result, summarise, write_outcome
from sarforge_platform.cli.output import table
from sarforge_platform.ingest import IngestOptions, ingest
from sarforge_platform.recipe import load_recipe
from sarforge_platform.train.launch import pretrain

CELLS, TILE = 20, 80
DATA = {
    "san_francisco": {
        "data": "labelled/san_francisco/SF-AIRSAR-Pauli.bmp",
        "labels": "labelled/san_francisco/SF-AIRSAR-label2d.png",
        "classes": "1=bare soil,2=mountain,3=water,4=urban,5=vegetation",
        "unlabelled": "0",
    },
    "kompsat5_water": {"data": "labelled/kompsat5_water", "classes": "0=land,255=water"},
}
ABLATION = {
    "no auxiliary task": ["method.lambda_instance=0", "method.lambda_cluster=0"],
    "instance contrast": ["method.lambda_cluster=0"],
    "cluster contrast": ["method.lambda_instance=0"],
    "both": [],
}
REFINED = "both"
METRICS = ("accuracy", "precision_macro", "recall_macro", "f1_macro")
Scored = dict[str, dict[str, Any]]
"""By the name of a row: its confusion matrix, and notes."""


@dataclass(frozen=True)
class Draw:
    """One seed's labels."""

    scenes: SceneSet
    seed: int
    train: list[Region]
    validation: list[Region]
    scored: Sequence[Region]


def draw_labels(scenes: SceneSet, seed: int, split: str) -> Draw:
    """Two disjoint sets of `CELLS` cells: one of each class, and the others at random."""
    rng = np.random.default_rng(seed)
    groups = cells_by_class(scenes.train, rng)
    rest = in_turn([group[2:] for group in groups])
    rest, more = [rest[i] for i in rng.permutation(len(rest))], CELLS - len(groups)
    train = [group[0] for group in groups] + rest[:more]
    validation = [group[1] for group in groups] + rest[more : 2 * more]
    scored = scenes.test if split == "test" else only_in(scenes.train, rest[2 * more :])
    return Draw(scenes, seed, *(only_in(scenes.train, c) for c in (train, validation)), scored)


def shard_set(draw: Draw, name: str, folder: Path) -> Path:
    if not (folder / "shards/manifest.json").exists():
        for index, region in enumerate(draw.train):
            for layer, array in (("images", region.image.amplitude()), ("masks", region.labels)):
                (folder / layer).mkdir(parents=True, exist_ok=True)
                np.save(folder / layer / f"block{index}.npy", array)
        classes = [f"{index}={label}" for index, label in enumerate(draw.scenes.classes)]
        values = {"masks": folder / "masks", "classes": classes, "mask_nodata": "255"}
        options = IngestOptions(sensor=name, tile=TILE, local=True, **values)
        ingest([folder / "images"], folder / "shards", options)
    return folder / "shards"


def shown(draw: Draw) -> list[Region]:
    """The two scored blocks whose labels are the most mixed."""

    def minority(region: Region) -> int:
        counts = np.bincount(region.labels[region.known], minlength=1)
        return counts.sum() - counts.max()

    return sorted(draw.scored, key=minority)[-2:]


def score(draw: Draw, chances: Callable[[SarImage], np.ndarray], maps: Path) -> dict[str, Any]:
    predicted = {region: chances(region.image).argmax(0).astype(np.uint8) for region in draw.scored}
    np.savez(maps, *(predicted[region] for region in shown(draw)))
    classes = len(draw.scenes.classes)
    confusion = sum(confusion_matrix(r.labels, p, classes) for r, p in predicted.items())
    return {"confusion": confusion.tolist(), "maps": maps.name}


def run(draw: Draw, variant: str, shards: Path, folder: Path, words: list[str]) -> Scored:
    if not (saved := folder / "scores.json").exists():
        words = [*words, *ABLATION[variant], "cluster.workers=0", f"train.seed={draw.seed}"]
        start = time.process_time()
        pretrain(load_recipe("scene-clustering-cpu", words), shards, folder)
        cost = {"cpu_s": time.process_time() - start}
        model, level = sarforge.load(folder), draw.scenes.level
        own = score(draw, lambda i: model.predict(i, level)["probabilities"], folder / "own.npz")
        rows = {variant: own | cost}
        if variant == REFINED:
            start, classes = time.process_time(), draw.scenes.classes
            refiner = fit_refiner(
                model, draw.train, classes, level, None, draw.validation, draw.seed
            )
            notes = {
                "cpu_s": time.process_time() - start,
                **refiner.info.model_dump(include={"theta", "psi"}),
            }
            # The control that tells the Markov model's part from that of the balanced forest.
            alone = refiner.with_transitions(1 / len(classes), 1 / len(classes))
            for name, each, extra in (("leaf forest", alone, {}), ("quadtree", refiner, notes)):
                scores = score(draw, lambda i, r=each: r.predict(model, i), folder / f"{name}.npz")
                rows[f"{variant} + {name}"] = scores | extra
        saved.write_text(json.dumps(rows))
    rows = json.loads(saved.read_text())
    return {name: row | {"maps": folder / row["maps"]} for name, row in rows.items()}


def spread(values: Sequence[float], sign: str = "") -> str:
    return f"{np.mean(values):{sign}.3f} ± {np.std(values, ddof=int(len(values) > 1)):.3f}"


def tables(name: str, classes: Sequence[str], seeds: Sequence[Scored]) -> str:
    def values(row: str, metric: str) -> np.ndarray:
        return np.array([class_scores(np.array(s[row]["confusion"]))[metric] for s in seeds])

    def gain(row: str, base: str, metric: str) -> str:
        return "" if row == base else spread(values(row, metric) - values(base, metric), "+")

    def cost(row: str) -> str:
        return (
            f"{np.mean([s[row]['cpu_s'] for s in seeds]):.0f}" if "cpu_s" in seeds[0][row] else ""
        )

    plain = next(iter(ABLATION))
    ablation = [
        [row, *(spread(values(row, m)) for m in METRICS), gain(row, plain, "f1_macro"), cost(row)]
        for row in ABLATION
    ]
    refined = []
    for row in (row for row in seeds[0] if row.startswith(REFINED)):
        recall = np.mean(
            [per_class_scores(np.array(s[row]["confusion"]))["recall"] for s in seeds], 0
        )
        chosen = " ".join(
            f"{s[row]['theta']:g}/{s[row]['psi']:g}" for s in seeds if "psi" in s[row]
        )
        means = [spread(values(row, metric)) for metric in (*METRICS, "f1_of_means")]
        gained = gain(row, REFINED, "recall_macro")
        refined.append([row, *(f"{r:.3f}" for r in recall), *means, gained, chosen, cost(row)])
    header = [f"{name}: recall", *classes, *METRICS, "f1_of_means", "recall gain", "θ/ψ", "CPU-s"]
    return f"{table([name, *METRICS, 'F1 gain', 'CPU-s'], ablation)}\n\n{table(header, refined)}"


def save_result(name: str, draw: Draw, seeds: Sequence[Scored], run_folder: Path) -> None:
    """Every row, and the first seed's maps, where the report of `run_folder` looks."""
    rows = []
    for row in seeds[0]:
        confusions = np.array([scored[row]["confusion"] for scored in seeds])
        per_class = {k: v.tolist() for k, v in per_class_scores(confusions.sum(0)).items()}
        rows.append(
            {"features": "model", "head": row, "fraction": None}
            | summarise([class_scores(confusion) for confusion in confusions], "f1_macro")
            | {"confusion": confusions.sum(0).tolist(), "per_class": per_class}
        )
    maps = {row: np.load(seeds[0][row]["maps"]) for row in seeds[0] if "forest" not in row}
    panels, files = pictures.as_panels(
        [
            {
                "image": pictures.grey(region.image.intensity()),
                "truth": pictures.coloured(region.labels),
            }
            | {row: pictures.coloured(saved[f"arr_{index}"]) for row, saved in maps.items()}
            for index, region in enumerate(shown(draw))
        ]
    )
    result = Result(
        probe="segment",
        name=name,
        model=run_folder.name,
        protocol=draw.scenes.protocol,
        classes=draw.scenes.classes,
        metric="f1_macro",
        audit=audit(sarforge.load(run_folder), draw.scenes.evidence, [name]),
        results=rows,
        details={"labelled_cells": CELLS},
        panels=panels,
    )
    write_outcome(run_folder / "eval", Outcome(result, files))


def study(name: str, arguments: argparse.Namespace, out: Path) -> Path:
    options = {
        k: str(arguments.data / v) if k in ("data", "labels") else v for k, v in DATA[name].items()
    }
    scenes = load_scenes(SceneOptions(**options, split="area"), "mask")
    draws = [draw_labels(scenes, seed, arguments.split) for seed in range(arguments.seeds)]
    seeds: list[Scored] = []
    for draw in draws:
        shards = shard_set(draw, name, out / f"{name}-data-{draw.seed}")
        seeds.append({})
        for variant in ABLATION:
            folder = out / f"{name}-{variant.split()[0]}-{draw.seed}"
            seeds[-1] |= run(draw, variant, shards, folder, [f"train.steps={arguments.steps}"])
    print(tables(name, scenes.classes, seeds), end="\n\n", flush=True)
    save_result(name, draws[0], seeds, out / f"{name}-both-0")
    return out / f"{name}-both-0"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    default = os.environ.get("SARFORGE_TEST_DATA", "../shared/data")
    parser.add_argument("--data", type=Path, default=Path(default))
    parser.add_argument("--out", type=Path, default=Path("runs/segmentation"))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument(
        "--split",
        choices=("test", "validation"),
        default="test",
        help="validation scores the training area's unused labels, for choosing settings",
    )
    arguments = parser.parse_args()
    arguments.data = arguments.data.resolve()
    logging.getLogger("sarforge_platform.ingest").setLevel(logging.ERROR)
    out = arguments.out.resolve() / f"{arguments.split}-{arguments.steps}-steps"
    runs = [str(study(name, arguments, out)) for name in DATA]
    print("Mean ± standard deviation over seeds; a gain is paired by seed.")
    print(f"Maps: {write_report(runs, str(out / 'report.html'))}")


if __name__ == "__main__":
    main()

"""The MERLIN-multitask study: does despeckling help segmentation and height when labels are few?

Every run takes the same number of steps, and sees the same number of labelled patches in each.
"""

import argparse
import json
import logging
import os
import shutil
import time
from dataclasses import dataclass
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np

import sarforge
from sarforge.io import discover
from sarforge.io.image import SarImage
from sarforge.io.labels import open_label, pair_labels
from sarforge.signal.level import pooled_level
from sarforge.simulate import SimulateOptions, simulate
from sarforge_eval.metrics.classes import class_scores, confusion_matrix
from sarforge_eval.metrics.height import height_error_sums, height_scores
from sarforge_platform.cli.output import table
from sarforge_platform.ingest import IngestOptions, ingest
from sarforge_platform.recipe import load_recipe
from sarforge_platform.train.launch import pretrain

PERCENTS = (1, 10, 100)
LABELLED_BATCH = 4
TASKS = {"S": "segmentation", "R": "height", "D": "despeckle"}
BASELINES = {"U-Net": "unet-baseline-cpu", "IM2HEIGHT": "im2height-cpu"}
METRICS = ("f1", "iou", "accuracy", "log_rmse", "rmse", "rel", "rel_log")


@dataclass(frozen=True)
class Split:
    images: Path
    masks: Path
    heights: Path | None = None

    def labels(self, uris: list[str]) -> dict[str, dict[str, str]]:
        folders = {"masks": self.masks, "heights": self.heights}
        return {name: pair_labels(uris, folder) for name, folder in folders.items() if folder}


@dataclass(frozen=True)
class Study:
    name: str
    train: Split
    test: Split
    classes: tuple[str, ...]
    ablation: tuple[str, ...]
    """Task combinations at the fewest labels. The last goes on to meet the baselines."""
    baselines: tuple[str, ...]

    def cases(self) -> list[tuple[str, int]]:
        """Each variant and its percentage of labels. The table and the curve share a run."""
        curve = [(v, percent) for percent in PERCENTS for v in (self.ablation[-1], *self.baselines)]
        return [(variant, PERCENTS[0]) for variant in self.ablation[:-1]] + curve


def city_study(out: Path, split: str) -> Study:
    simulate(out / "simulated", SimulateOptions(scenes=0, targets=0, cities=200, city_size=96))
    train, test = (
        Split(*(out / "simulated/city" / name / layer for layer in ("images", "masks", "heights")))
        for name in ("train", split)
    )
    ablation = ("R", "S", "SR", "SD", "RD", "SRD")
    return Study("city", train, test, ("ground", "building"), ablation, tuple(BASELINES))


def mstar_study(data: Path) -> Study:
    train, test = (
        Split(data / "mstar/raw" / angle, data / "mstar/raw_masks" / angle)
        for angle in ("17_DEG", "15_DEG")
    )
    return Study("mstar", train, test, ("clutter", "target", "shadow"), ("S", "SD"), ("U-Net",))


def shard_set(study: Study, percent: int, seed: int, out: Path) -> Path:
    """All training images, with the labels of a seeded `percent` of them."""
    folder = out / study.name / f"data-{percent}-{seed if percent < 100 else 0}"
    if not (folder / "shards/manifest.json").exists():
        uris = list(discover(study.train.images).products)
        chosen = np.random.default_rng(seed).permutation(uris)[: round(len(uris) * percent / 100)]
        labels = study.train.labels(uris)
        for layer, files in labels.items():
            for file in (Path(files[uri]) for uri in chosen):
                copy = folder / layer / file.relative_to(getattr(study.train, layer))
                copy.parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(file, copy)
        folders = {layer: folder / layer for layer in labels}
        options = IngestOptions(sensor=study.name, classes=study.classes, local=True, **folders)
        ingest([study.train.images], folder / "shards", options)
    return folder / "shards"


@cache
def scored_images(split: Split) -> list[tuple[SarImage, dict[str, np.ndarray]]]:
    uris = list(discover(split.images).products)
    labels = split.labels(uris)
    return [
        (sarforge.read(uri), {n: open_label(files[uri]).stored()[0] for n, files in labels.items()})
        for uri in uris
    ]


def score(model: sarforge.FrozenModel, study: Study) -> dict[str, float]:
    images, confusions, errors = scored_images(study.test), [], []
    level = pooled_level(image.linear() for image, _ in images)
    for image, truth in images:
        maps = model.predict(image, level)
        if "probabilities" in maps:
            classes = maps["probabilities"].argmax(0)
            confusions.append(confusion_matrix(truth["masks"], classes, len(study.classes)))
        if "height_m" in maps:
            errors.append(height_error_sums(truth["heights"], maps["height_m"][0]))
    scores = class_scores(np.sum(confusions, 0), left_out=[0]) if confusions else {}
    return scores | (height_scores(np.sum(errors, 0)) if errors else {})


def run(
    study: Study, variant: str, percent: int, seed: int, out: Path, overrides: list[str]
) -> dict[str, float]:
    """`variant` is a baseline's name, or the letters of the tasks that the multitask net learns."""
    folder = out / study.name / f"{variant}-{percent}-{seed}"
    if not (saved := folder / "scores.json").exists():
        share = 0.5 if variant.endswith("D") and percent < 100 else 1
        words = [*overrides, "cluster.workers=0", f"train.seed={seed}", "data.crop=random"]
        words += [f"data.labelled_share={share}", f"train.batch={round(LABELLED_BATCH / share)}"]
        if variant not in BASELINES:
            words += [
                f"method.lambda_{t}=0" for letter, t in TASKS.items() if letter not in variant
            ]
        recipe = load_recipe(BASELINES.get(variant, "merlin-multitask-cpu"), words)
        shards, start = shard_set(study, percent, seed, out), time.process_time()
        pretrain(recipe, shards, folder)
        cost = {"cpu_s": time.process_time() - start}
        saved.write_text(json.dumps(score(sarforge.load(folder), study) | cost))
    return json.loads(saved.read_text())


def report(study: Study, seeds: int, out: Path, overrides: list[str]) -> str:
    rows = []
    for variant, percent in study.cases():
        runs = [run(study, variant, percent, seed, out, overrides) for seed in range(seeds)]
        values = ([scores[m] for scores in runs if m in scores] for m in METRICS)
        cells = [f"{np.mean(each):.3f} ± {np.std(each):.3f}" if each else "-" for each in values]
        rows.append((variant, f"{percent}%", *cells, f"{np.mean([r['cpu_s'] for r in runs]):.0f}"))
    return table((study.name, "Labels", *METRICS, "CPU-s a run"), rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    default = os.environ.get("SARFORGE_TEST_DATA", "../shared/data")
    parser.add_argument("--data", type=Path, default=Path(default))
    parser.add_argument("--out", type=Path, default=Path("runs/multitask"))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--steps", type=int, default=500)
    arguments = parser.parse_args()
    logging.getLogger("sarforge_platform.ingest").setLevel(logging.ERROR)  # labels lack on purpose
    out = arguments.out.resolve() / f"{arguments.steps}-steps"
    overrides = [f"train.steps={arguments.steps}"]
    studies = city_study(out, "test"), mstar_study(arguments.data.resolve())
    for seed, study in product(range(arguments.seeds), studies):  # a cut run leaves whole seeds
        for variant, percent in study.cases():
            run(study, variant, percent, seed, out, overrides)
    for study in studies:
        print(report(study, arguments.seeds, out, overrides), end="\n\n")
    print("S: segmentation. R: height. D: despeckling. Mean ± standard deviation over seeds.")


if __name__ == "__main__":
    main()

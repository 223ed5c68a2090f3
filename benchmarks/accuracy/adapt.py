"""`sarforge adapt` and then `sarforge predict`, with their defaults, on real labelled data.

floods: each of five countries of Sen1Floods11 is left out in turn, and mapped.
water: a head from the first two KOMPSAT-5 scenes maps the other two, whole and cut into chips.
vehicles: the CSV file of `predict` on mstar-soc is scored, beside the probe of the same head.
chip-heads: the default head for chips beside `--head auto`, on the same draws of the labels.

The controls play no part in a head, so only those that are printed are fitted.
"""

import csv
import json
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import sarforge
from benchmarks.accuracy.transfer_data import COUNTRIES, without_country
from benchmarks.runner import data_parser
from sarforge.data.tiling import even_windows
from sarforge.io.labels import open_label
from sarforge.nets.heads.unfamiliar import MARKED_OVER, UNFAMILIAR
from sarforge_eval.adapt import adapt
from sarforge_eval.metrics.classes import class_scores, confusion_matrix
from sarforge_eval.results import paired_difference
from sarforge_platform.cpu import keep_freed_memory

CHIP = 128


def run(*arguments: object) -> dict:
    """What a command prints with --json, and the seconds that it took."""
    start, before = time.monotonic(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    command = [sys.executable, "-m", "sarforge_platform", *map(str, arguments), "--json"]
    printed = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    cpu_s = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
    return printed | {"took": f"{cpu_s:.0f} s of CPU, {time.monotonic() - start:.0f} s in all"}


def floods(model: str, data: Path, work: Path, seeds: list[int]) -> None:
    """Each line has the IoU of water: of the saved head, and of the `statistics` control."""
    folds = {country: without_country(data, work, country) for country in COUNTRIES}
    data, base = data / "labelled/sen1floods11_countries", sarforge.load(model)
    ious = np.zeros((len(seeds), len(COUNTRIES), 2))
    for row, seed in zip(ious, seeds, strict=True):
        for pair, country in zip(row, COUNTRIES, strict=True):
            done = adapt(base, folds[country], controls="statistics", seed=seed)
            image, mask = (next(data.glob(f"{kind}/{country}*")) for kind in ("images", "masks"))
            maps, truth = done.model.predict(sarforge.read(image)), open_label(mask).stored()[0]
            found = maps["probabilities"][1] > 0.5
            truth = np.where(np.isfinite(maps[UNFAMILIAR][0]), truth, -1)
            pair[:] = iou(truth, found), done.result.results[1]["iou"]
            marked = (maps[UNFAMILIAR][0] > MARKED_OVER)[truth >= 0].mean()
            print(
                f"seed {seed}, {country}: {pair[0]:.3f}, statistics {pair[1]:.3f}; "
                f"{marked:.0%} unfamiliar; {done.result.details['choice']['head']}",
                flush=True,
            )
    for name, scores in zip(("adapt", "statistics"), ious.T, strict=True):
        by_country = ", ".join(map("{} {:.3f}".format, COUNTRIES, scores.mean(1)))
        print(f"{name}: {scores.mean():.3f}, seeds span {np.ptp(scores.mean(0)):.3f}; {by_country}")


def iou(truth: np.ndarray, found: np.ndarray) -> float:
    return class_scores(confusion_matrix(truth.astype(int), found, 2))["iou"]


def water(model: str, data: Path, work: Path, seeds: list[int]) -> None:
    data = data / "labelled/kompsat5_water"
    images, labels = (sorted((data / name).iterdir()) for name in ("images", "labels"))
    for file in (*images[:2], *labels[:2]):
        (folder := work / "kompsat5" / file.parent.name).mkdir(parents=True, exist_ok=True)
        shutil.copy(file, folder)
    adapted = work / "water"
    flags = ["--out", adapted, "--controls", "statistics", f"seed={seeds[0]}"]
    done = run("adapt", "--model", model, "--data", work / "kompsat5", *flags)
    print(f"KOMPSAT-5: adapt took {done['took']}. Held-out IoU ({done['protocol']}):")
    for row in done["results"]:
        print(f"  {row['features']}: {row['iou']:.3f}")
    print(f"  saved: {done['details']['choice']['head']}")

    windows = even_windows(sarforge.read(images[0]).data.shape[1:], CHIP)
    (sources := work / "new").mkdir()
    for image in images[2:]:
        shutil.copy(image, sources)
        pixels = sarforge.read(image).data[0]
        for index, window in enumerate(windows):
            np.save(sources / f"{image.stem}-{index}.npy", pixels[window.slices])
    run("predict", "--model", adapted, sources, "--out", work / "maps", "--local")

    def ones(stem: str, layer: str = "classes") -> np.ndarray:
        """A pixel that is mapped as nodata counts as land."""
        return open_label(work / "maps" / f"{stem}.{layer}.tif").stored()[0] == 1

    for image, label in zip(images[2:], labels[2:], strict=True):
        truth = open_label(label).codes() == 255
        whole, joined = ones(image.stem), np.empty_like(truth)
        for index, window in enumerate(windows):
            joined[window.slices] = ones(f"{image.stem}-{index}")
        marked = ones(image.stem, UNFAMILIAR)
        print(
            f"{image.stem}, {truth.mean():.1%} water: IoU {iou(truth, whole):.3f} whole, "
            f"{iou(truth, joined):.3f} as chips. Marked as unfamiliar: {marked.mean():.0%} of all, "
            f"{marked[whole & ~truth].mean():.0%} of false and {marked[whole & truth].mean():.0%} "
            "of true water"
        )


def vehicles(model: str, data: Path, work: Path, seeds: list[int]) -> None:
    data = data / "mstar/soc"
    shared, table = ["--model", model, "--data", data, "--controls", "none"], work / "classes.csv"
    (probe,) = run("eval", "linear", *shared, "--shots", "all")["results"]
    (held_out,) = run("adapt", *shared, "--out", work / "vehicles")["results"]
    run("predict", "--model", work / "vehicles", data / "test", "--out", table, "--local")
    with table.open(encoding="utf-8-sig", newline="") as text:
        hits = [Path(row["path"]).parent.name == row["class"] for row in csv.DictReader(text)]
    print(
        f"mstar-soc: probe {probe['top1']:.2f}%, adapt {held_out['top1']:.2f}%, "
        f"predict {100 * np.mean(hits):.2f}% of {len(hits):,}"
    )


def chip_heads(model: str, data: Path, work: Path, seeds: list[int]) -> None:
    base = sarforge.load(model)
    settings: dict[str, Any] = {"shots": 20, "draws": 10, "per_class": 60, "controls": "none"}
    for name in ("mstar/soc", "aircraft", "chips/sentinel1_sm"):
        linear, auto = (
            adapt(base, data / name, head=head, seed=seeds[0], **settings).result.results[0]
            for head in ("linear", "auto")
        )
        gain, spread = paired_difference(auto, linear) or (0, 0)
        print(f"{name}: linear {linear['top1']:.1f}%, auto {gain:+.1f} ± {spread:.1f}", flush=True)


def main() -> None:
    cases = {"floods": floods, "water": water, "vehicles": vehicles, "chip-heads": chip_heads}
    parser = data_parser(__doc__)
    parser.add_argument("--model", required=True, metavar="REF")
    parser.add_argument("--case", choices=cases, nargs="+", default=cases, help="by default all")
    parser.add_argument(
        "--seeds", type=int, nargs="+", default=[0, 1, 2, 3, 4], help="floods takes all, others one"
    )
    arguments = parser.parse_args()
    keep_freed_memory()
    for case in arguments.case:
        with tempfile.TemporaryDirectory() as work:
            cases[case](arguments.model, arguments.data, Path(work), arguments.seeds)

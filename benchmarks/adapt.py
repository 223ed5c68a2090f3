"""`sarforge adapt` and then `sarforge predict`, with their defaults, on real labelled data.

KOMPSAT-5: a head from the first two scenes maps water in the other two, whole and cut into chips.
mstar-soc: the CSV file of `predict` is scored, beside the probe of the same head.
"""

import argparse
import csv
import json
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import sarforge
from sarforge.data.tiling import even_windows
from sarforge.io.labels import open_label
from sarforge_eval.metrics.classes import class_scores, confusion_matrix

CHIP = 128


def run(*arguments: object) -> dict:
    """What a command prints with --json, and the seconds that it took."""
    start, before = time.monotonic(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    command = [sys.executable, "-m", "sarforge_platform", *map(str, arguments), "--json"]
    printed = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    cpu_s = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
    return printed | {"took": f"{cpu_s:.0f} s of CPU, {time.monotonic() - start:.0f} s in all"}


def water(model: str, data: Path, work: Path) -> None:
    images, labels = (sorted((data / name).iterdir()) for name in ("images", "labels"))
    for file in (*images[:2], *labels[:2]):
        (folder := work / "kompsat5" / file.parent.name).mkdir(parents=True, exist_ok=True)
        shutil.copy(file, folder)
    adapted = work / "water"
    done = run("adapt", "--model", model, "--data", work / "kompsat5", "--out", adapted)
    print(f"KOMPSAT-5: adapt took {done['took']}. Held-out IoU ({done['protocol']}):")
    for row in done["results"]:
        print(f"  {row['features']}: {row['iou']:.3f}")

    windows = even_windows(sarforge.read(images[0]).data.shape[1:], CHIP)
    (sources := work / "new").mkdir()
    for image in images[2:]:
        shutil.copy(image, sources)
        pixels = sarforge.read(image).data[0]
        for index, window in enumerate(windows):
            np.save(sources / f"{image.stem}-{index}.npy", pixels[window.slices])
    run("predict", "--model", adapted, sources, "--out", work / "maps", "--local")

    def classes(stem: str) -> np.ndarray:
        return open_label(work / "maps" / f"{stem}.classes.tif").stored()[0]

    for image, label in zip(images[2:], labels[2:], strict=True):
        truth = (open_label(label).codes() == 255).astype(int)
        whole, joined = classes(image.stem), np.empty_like(truth)
        for index, window in enumerate(windows):
            joined[window.slices] = classes(f"{image.stem}-{index}")
        # A pixel that is mapped as nodata counts as land.
        ious = (class_scores(confusion_matrix(truth, m == 1, 2))["iou"] for m in (whole, joined))
        text = "{}, {:.1%} water: IoU {:.3f} whole, {:.3f} as chips"
        print(text.format(image.stem, truth.mean(), *ious))


def vehicles(model: str, data: Path, work: Path) -> None:
    """The controls play no part in the head, and are left out."""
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


def main() -> None:
    cases = {"water": (water, "labelled/kompsat5_water"), "vehicles": (vehicles, "mstar/soc")}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", required=True, metavar="REF")
    parser.add_argument("--case", choices=cases, help="by default both")
    default = os.environ.get("SARFORGE_TEST_DATA", "../shared/data")
    parser.add_argument("--data", type=Path, default=Path(default))
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as work:
        for case, folder in [cases[arguments.case]] if arguments.case else cases.values():
            case(arguments.model, arguments.data / folder, Path(work))


if __name__ == "__main__":
    main()

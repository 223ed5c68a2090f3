"""Ship detection on SSDD's test split, with the defaults of `sarforge eval detect`.

Each fit takes minutes, so each is kept under --out, and a later run goes on from there. The table
shows what is finished. With --pretrain, --model first learns from the training images, unlabelled.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from itertools import product
from pathlib import Path

import numpy as np

from sarforge_eval.cache import Cache, model_digest
from sarforge_eval.detect.data import load_boxes
from sarforge_eval.detect.probe import Config, contest, score_row, subset_of
from sarforge_eval.models import load_model
from sarforge_platform.cli.output import table
from sarforge_platform.cpu import keep_freed_memory

RESNET = "timm:resnet18"
COLUMNS = {"ap50": "AP50", "ap50_95": "AP50:95", "ap50_subset": "Inshore AP50"}


def sarforge(*arguments: object) -> None:
    subprocess.run([sys.executable, "-m", "sarforge_platform", *map(str, arguments)], check=True)


def pretrained(arguments: argparse.Namespace) -> str:
    """A run that is already finished is kept."""
    shards, run = arguments.out / "shards", arguments.out / "pretrained"
    if not (run / "model").exists():
        sarforge("ingest", arguments.data / "train/images", "--out", shards, "--local")
        start = f"train.init={arguments.model}"
        sarforge("pretrain", arguments.pretrain, "--data", shards, "--out", run, start)
    return str(run)


def summary(fits: dict[tuple[str, int], dict[int, dict]]) -> str:
    """Means over the finished draws, and differences over the draws that two rows share."""

    def gain(own: dict[int, dict], other: dict[int, dict], metric: str) -> str:
        gaps = [own[draw][metric] - other[draw][metric] for draw in own.keys() & other.keys()]
        return f"{np.mean(gaps):+.1f}" if gaps and own is not other else ""

    def mean(own: dict[int, dict], metric: str) -> str:
        values = [fit[metric] for fit in own.values()]
        return f"{np.mean(values):.1f}" + (f" ± {np.std(values, ddof=1):.1f}" if values[1:] else "")

    rows = [
        [
            *(name, count, len(own), *(mean(own, metric) for metric in COLUMNS)),
            gain(own, fits.get(("ResNet-18", count), {}), "ap50"),
            gain(own, fits.get(("CFAR", count), {}), "ap50_subset"),
            f"{max(fit['cpu_s'] for fit in own.values()) / 60:.1f}",
        ]
        for (name, count), own in sorted(fits.items())
    ]
    gains = ["AP50 over ResNet-18", "Inshore over CFAR", "CPU-minutes, with the test"]
    return table(["Start", "Images", "Draws", *COLUMNS.values(), *gains], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    default = Path(os.environ.get("SARFORGE_TEST_DATA", "../shared/data"), "boxes/ssdd")
    parser.add_argument("--data", type=Path, default=default)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--model", metavar="REF", help="to compare with ResNet-18")
    parser.add_argument("--pretrain", metavar="RECIPE", help="such as safe-distill-cpu")
    parser.add_argument("--frozen", action="store_true", help="leave out --finetune")
    parser.add_argument("--images", type=int, nargs="+", default=[46, 16, 200])
    parser.add_argument("--draws", type=int, default=3)
    parser.add_argument("--minutes", type=float, default=np.inf, help="of CPU; start no fit later")
    arguments = parser.parse_args()
    keep_freed_memory()

    starts = {"CFAR": RESNET, "ResNet-18": RESNET}
    if arguments.model:
        starts["Model"] = arguments.model
        if arguments.pretrain:
            starts["Model, pretrained on SSDD"] = pretrained(arguments)
    models = {name: load_model(ref) for name, ref in starts.items()}
    inshore = str(arguments.data / "test_inshore.txt")
    config = Config(data=str(arguments.data), finetune=not arguments.frozen, subset=inshore)
    boxes = load_boxes(config)
    subset, cache = subset_of(boxes.scored, inshore), Cache(arguments.out / "detections")
    fits: dict[tuple[str, int], dict[int, dict]] = {}
    for draw, count, name in product(range(arguments.draws), arguments.images, starts):
        kind, mode = "cfar" if name == "CFAR" else "model", "tuned" if config.finetune else "frozen"
        start = "cfar" if name == "CFAR" else f"{model_digest(models[name])[:12]}-{mode}"
        file = arguments.out / f"{start}-{count}-{draw}.json"
        if not file.exists() and (before := time.process_time()) < 60 * arguments.minutes:
            fit = contest(kind, models[name], boxes, count, draw, config, cache)
            row = score_row(kind, count, [fit], boxes, subset)
            file.write_text(json.dumps(row | {"cpu_s": time.process_time() - before}))
        if file.exists():
            fits.setdefault((name, count), {})[draw] = json.loads(file.read_text())
    print(summary(fits))


if __name__ == "__main__":
    main()

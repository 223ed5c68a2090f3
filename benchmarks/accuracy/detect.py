"""Ship detection on SSDD's test split, with the defaults of `sarforge eval detect`.

Each fit takes minutes, so each is kept under --out, and a later run goes on from there. The table
shows what is finished. With --pretrain, --model first learns from the training images, unlabelled.
"""

import json
import time
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.runner import data_parser, trained
from sarforge_eval.cache import Cache, model_digest
from sarforge_eval.detect.data import load_boxes
from sarforge_eval.detect.probe import Config, contest, score_row, subset_of
from sarforge_eval.models import load_model
from sarforge_platform.cli.output import table
from sarforge_platform.cpu import keep_freed_memory
from sarforge_platform.ingest import IngestOptions, ingest

RESNET = "timm:resnet18"
COLUMNS = {"ap50": "AP50", "ap50_95": "AP50:95", "ap50_subset": "Inshore AP50"}


def pretrained(model: str, recipe: str, data: Path, out: Path) -> str:
    """The model, after it has learned from the training images."""
    if not (out / "shards/manifest.json").exists():
        ingest([data / "train/images"], out / "shards", IngestOptions(local=True))
    cpu_s = trained(recipe, [f"train.init={model}"], out / "shards", out / "pretrained")[1]
    print(f"Pretraining on the training images took {cpu_s / 60:.1f} CPU-minutes.", flush=True)
    return str(out / "pretrained")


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
    parser = data_parser(__doc__, "detect")
    parser.add_argument("--model", metavar="REF", help="to compare with ResNet-18")
    parser.add_argument("--pretrain", metavar="RECIPE", help="such as safe-distill-cpu")
    parser.add_argument("--frozen", action="store_true", help="leave out --finetune")
    parser.add_argument("--images", type=int, nargs="+", default=[46, 16, 200])
    parser.add_argument("--draws", type=int, default=3)
    parser.add_argument("--minutes", type=float, default=np.inf, help="of CPU; start no fit later")
    arguments = parser.parse_args()
    data, out = arguments.data / "boxes/ssdd", arguments.out
    out.mkdir(parents=True, exist_ok=True)
    keep_freed_memory()

    starts = {"CFAR": RESNET, "ResNet-18": RESNET}
    if arguments.model:
        starts["Model"] = arguments.model
        if arguments.pretrain:
            starts["Model, pretrained on SSDD"] = pretrained(
                arguments.model, arguments.pretrain, data, out
            )
    models = {name: load_model(ref) for name, ref in starts.items()}
    inshore = str(data / "test_inshore.txt")
    config = Config(data=str(data), finetune=not arguments.frozen, subset=inshore)
    boxes = load_boxes(config)
    subset, cache = subset_of(boxes.scored, inshore), Cache(out / "detections")
    fits: dict[tuple[str, int], dict[int, dict]] = {}
    for draw, count, name in product(range(arguments.draws), arguments.images, starts):
        kind, mode = "cfar" if name == "CFAR" else "model", "tuned" if config.finetune else "frozen"
        start = "cfar" if name == "CFAR" else f"{model_digest(models[name])[:12]}-{mode}"
        file = out / f"{start}-{count}-{draw}.json"
        if not file.exists() and (before := time.process_time()) < 60 * arguments.minutes:
            fit = contest(kind, models[name], boxes, count, draw, config, cache)
            row = score_row(kind, count, [fit], boxes, subset)
            file.write_text(json.dumps(row | {"cpu_s": time.process_time() - before}))
        if file.exists():
            fits.setdefault((name, count), {})[draw] = json.loads(file.read_text())
    print(summary(fits))

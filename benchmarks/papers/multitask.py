"""The MERLIN-multitask study: does despeckling help segmentation and height when labels are few?

The arms of a seed have the same labels, heads, resolution and augmentation. They take the same
number of steps, and see the same number of labelled patches in each.
"""

import argparse
from functools import cache, partial
from pathlib import Path

import numpy as np

import sarforge
from benchmarks.paired import paired_table
from benchmarks.runner import Scores, by_seed, shard_set, study_parser, trained
from sarforge.simulate import SimulateOptions, simulate
from sarforge_eval.metrics.classes import class_scores, confusion_matrix
from sarforge_eval.metrics.height import height_error_sums, height_scores

RECIPE, SCENES, FEW = "merlin-multitask-cpu", 200, 4
_LABELS_ALONE = ["method.lambda_despeckle=0", "data.labelled_share=1", "train.batch=4"]
_MERLIN_ALONE = ["method={lambda_segmentation: 0, lambda_height: 0, random_phase: true}"]
_MERLIN_ALONE += ["data.labelled_share=0", "train.steps=6000"]
CONTROL, ON_AMPLITUDE, WARM = "supervised", "supervised-amplitude", "multitask-from-merlin"
ARMS = {
    CONTROL: (FEW, _LABELS_ALONE),
    ON_AMPLITUDE: (FEW, [*_LABELS_ALONE, "method.network.input=amplitude"]),
    "multitask": (FEW, []),
    WARM: (FEW, []),
    "supervised-200": (SCENES, _LABELS_ALONE),
}
"""The number of labelled scenes, and what differs from the recipe."""


@cache
def scenes_of(out: Path, split: str) -> list[dict[str, np.ndarray]]:
    if not (folder := out / "simulated/city" / split).exists():
        options = SimulateOptions(scenes=0, targets=0, cities=SCENES, city_size=96)
        simulate(out / "simulated", options)
    return [
        {layer: np.load(folder / layer / file.name) for layer in ("images", "masks", "heights")}
        for file in sorted((folder / "images").iterdir())
    ]


def shards_with(labelled: int, seed: int, out: Path) -> Path:
    """Every training scene, with the labels of a seeded draw of them. More labels only add."""
    scenes, seed = scenes_of(out, "train"), seed if 0 < labelled < SCENES else 0
    order = np.random.default_rng(seed).permutation(len(scenes))
    samples = (
        scenes[index] if place < labelled else {"images": scenes[index]["images"]}
        for place, index in enumerate(order)
    )
    classes = ("ground", "building") if labelled else ()
    return shard_set(out / f"data-{labelled}-{seed}", samples, sensor="city", classes=classes)


def score(model: sarforge.FrozenModel, scenes: list[dict[str, np.ndarray]]) -> Scores:
    confusions, errors = [], []
    for scene in scenes:
        maps = model.predict(scene["images"])
        if "probabilities" in maps:
            confusions.append(confusion_matrix(scene["masks"], maps["probabilities"].argmax(0), 2))
        if "height_m" in maps:
            errors.append(height_error_sums(scene["heights"], maps["height_m"][0]))
    scores = class_scores(np.sum(confusions, 0), left_out=[0]) if confusions else {}
    return scores | (height_scores(np.sum(errors, 0)) if errors else {})


def one_run(arm: str, seed: int, arguments: argparse.Namespace) -> Scores:
    (labelled, words), out = ARMS[arm], arguments.out
    if arm == WARM:
        trained(
            RECIPE, [*arguments.overrides, *_MERLIN_ALONE], shards_with(0, 0, out), out / "merlin"
        )
        words = [f"train.init={out / 'merlin'}"]
    words = [f"train.seed={seed}", *arguments.overrides, *words]
    model, cpu_s = trained(RECIPE, words, shards_with(labelled, seed, out), out / f"{arm}-{seed}")
    return score(model, scenes_of(out, arguments.split)) | {"cpu_s": cpu_s}


def main() -> None:
    parser = study_parser(__doc__, "multitask")
    parser.add_argument("--arms", nargs="+", choices=ARMS, default=list(ARMS))
    arguments = parser.parse_args()
    run = partial(one_run, arguments=arguments)
    arms = by_seed(arguments.arms, arguments.seeds, arguments.out / arguments.split, run)
    controls = (CONTROL, ON_AMPLITUDE)
    print(paired_table("Simulated city", arms, ("f1", "iou", "log_rmse", "rmse"), controls))

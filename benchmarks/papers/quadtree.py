"""The quadtree model on a U-Net's decoder, with the same few labels for every contestant.

Each scene is a 4×4 chequerboard. One colour is the test area. Everything that is learned or chosen
comes from `CELLS` labelled cells of the other.
"""

import argparse
import time
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from benchmarks.paired import paired_table
from benchmarks.runner import Scores, kept, shard_set, study_parser, trained
from sarforge.io.image import SarImage
from sarforge.quadtree.config import QuadtreeConfig
from sarforge_eval.datasets.scenes import Region, SceneOptions, SceneSet, load_scenes
from sarforge_eval.metrics.classes import class_scores, confusion_matrix
from sarforge_eval.probes.dense.cells import cells_by_class, in_turn, only_in
from sarforge_eval.probes.quadtree.fit import fit_refiner

CELLS, TILE = 20, 64
DATA = {
    "san_francisco": {
        "data": "labelled/san_francisco/SF-AIRSAR-Pauli.bmp",
        "labels": "labelled/san_francisco/SF-AIRSAR-label2d.png",
        "classes": "1=bare soil,2=mountain,3=water,4=urban,5=vegetation",
        "unlabelled": "0",
    },
    "kompsat5_water": {"data": "labelled/kompsat5_water", "classes": "0=land,255=water"},
}
STEPS = 600
METRICS = ("recall_macro", "precision_macro", "f1_macro", "accuracy")
PLAIN, BALANCED, FOREST = "U-Net", "U-Net, class-weighted", "U-Net + leaf forest"


def draw_labels(scenes: SceneSet, seed: int) -> tuple[list[Region], list[Region]]:
    """One cell of each class and others at random; and the training area's unused labels."""
    rng = np.random.default_rng(seed)
    groups = cells_by_class(scenes.train, rng)
    rest = in_turn([group[1:] for group in groups])
    cells = [group[0] for group in groups] + [rest[i] for i in rng.permutation(len(rest))]
    return only_in(scenes.train, cells[:CELLS]), only_in(scenes.train, cells[CELLS:])


def score(regions: Sequence[Region], predict: Callable[[SarImage], np.ndarray]) -> Scores:
    maps = (predict(region.image) for region in regions)
    confusions = [
        confusion_matrix(region.labels, probabilities.argmax(0), len(probabilities))
        for region, probabilities in zip(regions, maps, strict=True)
    ]
    return class_scores(np.sum(confusions, 0))


def one_seed(name: str, scenes: SceneSet, seed: int, arguments: argparse.Namespace) -> Scores:
    labelled, unused = draw_labels(scenes, seed)
    scored, folder = scenes.test if arguments.split == "test" else unused, arguments.out / name
    shards = shard_set(
        folder / f"data-{seed}",
        ({"images": region.image.amplitude(), "masks": region.labels} for region in labelled),
        sensor=name,
        tile=TILE,
        classes=[f"{index}={label}" for index, label in enumerate(scenes.classes)],
        mask_nodata="255",
    )
    words = [f"train.steps={STEPS}", f"train.seed={seed}", *arguments.overrides]
    words.append(f"method.network.channels={len(labelled[0].image.data)}")
    rows, models = {}, {}
    for arm, balance in ((PLAIN, 0), (BALANCED, 0.5)):
        settings = [*words, f"method.class_balance={balance}"]
        model, cpu_s = trained("unet-baseline-cpu", settings, shards, folder / f"{balance}-{seed}")
        rows[arm] = score(scored, lambda i, m=model: m.predict(i, scenes.level)["probabilities"])
        rows[arm]["cpu_s"], models[arm] = cpu_s, model

    start, config = time.process_time(), QuadtreeConfig(metric="recall_macro")
    refiner = fit_refiner(models[PLAIN], labelled, scenes.classes, scenes.level, config, seed=seed)
    notes = {"cpu_s": time.process_time() - start, "θ": refiner.info.theta, "ψ": refiner.info.psi}
    # Transitions of 1 / classes switch the Markov model off, and leave the pixels' own forest.
    alone = refiner.with_transitions(*[1 / len(scenes.classes)] * 2)
    rows[FOREST] = score(scored, partial(alone.predict, models[PLAIN]))
    rows["U-Net + quadtree"] = score(scored, partial(refiner.predict, models[PLAIN])) | notes
    return rows


def main() -> None:
    parser = study_parser(__doc__, "quadtree")
    parser.add_argument("--sets", nargs="+", choices=DATA, default=list(DATA))
    arguments = parser.parse_args()
    for name in arguments.sets:
        paths = {
            k: str(arguments.data / v) for k, v in DATA[name].items() if k in ("data", "labels")
        }
        scenes = load_scenes(SceneOptions(**DATA[name] | paths, split="area"), "mask")
        seeds = [
            kept(
                arguments.out / name / f"{arguments.split}-{seed}.json",
                partial(one_seed, name, scenes, seed, arguments),
            )
            for seed in range(arguments.seeds)
        ]
        arms = {arm: [rows[arm] for rows in seeds] for arm in seeds[0]}
        print(paired_table(name, arms, METRICS, (PLAIN, BALANCED, FOREST)), end="\n\n", flush=True)

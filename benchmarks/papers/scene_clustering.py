"""Scene clustering: do its contrastive tasks help a segmenter that has few labels?

Every training image is in the unlabelled pool, and a seed draws the labelled tiles from them. All
arms of a seed have the same labels, first weights and batches.
"""

import argparse
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.paired import paired_table
from benchmarks.papers.quadtree import score
from benchmarks.runner import Scores, by_seed, shard_set, study_parser, trained
from sarforge.data.tiling import even_windows
from sarforge_eval.datasets.scenes import Region, SceneOptions, SceneSet, load_scenes

TILE, LABELLED_TILES = 128, {"ombria": 16, "kompsat5_water": 4}
RECIPE, CONTROL = "scene-clustering-pool-cpu", "none"
ARMS = {
    CONTROL: ["method.lambda_instance=0", "method.lambda_cluster=0"],
    "both": [],
    "instance": ["method.lambda_cluster=0"],
    "cluster": ["method.lambda_instance=0"],
}
_MIXED = 0.1


def scene_set(name: str, arguments: argparse.Namespace) -> SceneSet:
    """OMBRIA has its own splits. KOMPSAT-5's scenes are split as chequerboards."""
    options = {"classes": "0=land,255=water", "split": "auto" if name == "ombria" else "area"}
    config = SceneOptions(data=str(arguments.data / "labelled" / name), **options)
    return load_scenes(config, "mask", for_validation=arguments.split == "validation")


def labelled_tiles(regions: Sequence[Region], count: int, seed: int) -> list[dict[str, np.ndarray]]:
    """A draw from the tiles that show both classes, as a user would choose them."""
    mixed = [
        (region, window.slices)
        for region in regions
        for window in even_windows(region.labels.shape, TILE)
        if _MIXED < np.mean(region.labels[window.slices] == 1) < 1 - _MIXED
    ]
    drawn = (mixed[i] for i in np.random.default_rng(seed).permutation(len(mixed))[:count])
    return [{"images": r.image.amplitude()[:, *at], "masks": r.labels[at]} for r, at in drawn]


def one_run(
    scenes: SceneSet, name: str, arm: str, seed: int, folder: Path, overrides: Sequence[str]
) -> Scores:
    images = ({"images": region.image.amplitude()} for region in scenes.train)
    pool = shard_set(folder / "pool", images, sensor=name, tile=TILE)
    tiles = labelled_tiles(scenes.train, LABELLED_TILES[name], seed)
    options = {"sensor": name, "tile": TILE, "classes": "0=land,1=water", "mask_nodata": "255"}
    shards = shard_set(folder / f"data-{seed}", tiles, pool, **options)
    words = [f"train.seed={seed}", *overrides, *ARMS[arm]]
    model, cpu_s = trained(RECIPE, words, shards, folder / f"{arm}-{seed}")
    return score(scenes.test, lambda i: model.predict(i)["probabilities"]) | {"cpu_s": cpu_s}


def main() -> None:
    parser = study_parser(__doc__, "scene_clustering")
    parser.add_argument("--sets", nargs="+", choices=LABELLED_TILES, default=list(LABELLED_TILES))
    parser.add_argument("--arms", nargs="+", choices=ARMS, default=[CONTROL, "both"])
    arguments = parser.parse_args()
    for name in arguments.sets:
        scenes, folder = scene_set(name, arguments), arguments.out / arguments.split / name
        run = partial(one_run, scenes, name, folder=folder, overrides=arguments.overrides)
        arms = by_seed(arguments.arms, arguments.seeds, folder, run)
        print(paired_table(name, arms, ("f1_macro", "accuracy"), [CONTROL]), end="\n\n", flush=True)

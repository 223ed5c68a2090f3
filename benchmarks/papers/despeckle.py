"""Train `merlin-cpu`, and `despeckle-amplitude-cpu` from its output. Score both on real scenes that
they have not seen, and on simulated truth.
"""

import argparse
import json
import os
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import torch

from benchmarks.paired import paired_difference
from benchmarks.runner import study_parser, trained
from sarforge.data.tiling import Tiling
from sarforge.models.frozen import FrozenModel
from sarforge.models.import_merlin import import_merlin
from sarforge.signal.filters import boxcar, lee
from sarforge.simulate import SimulateOptions, simulate
from sarforge.simulate.city import City, city
from sarforge.simulate.sensor import SENSORS, Sensor
from sarforge_eval.cache import Cache
from sarforge_eval.metrics.speckle import fidelity
from sarforge_eval.probes import despeckle as probe
from sarforge_platform.cli.output import table
from sarforge_platform.ingest import IngestOptions, ingest
from sarforge_platform.predict.job import InferOptions
from sarforge_platform.predict.layer import add_despeckled_layer

SLC, AMPLITUDE = "merlin-cpu", "despeckle-amplitude-cpu"
# Sensor: its source under --data, and its weight in a batch. None holds a scored scene.
REAL = {
    "terrasarx": ("chips/terrasarx", 4),
    "sentinel1": ("chips/sentinel1_sm", 3),
    "envisat": ("scenes/envisat", 0.4),
    "uavsar": ("scenes/uavsar/warped_winnipeg.slc.vrt", 0.1),
    "sentinel1-iw": ("scenes/sentinel1_iw", 1),
}
SIMULATED = {"x-airborne": 2, "x-spotlight": 3, "c-stripmap": 3}
DETECTED = ("unlabelled/sentinel1_vh", "labelled/sen1floods11/S1", "labelled/kompsat5_water")
FILTER_SIZES, LEE_LOOKS = (3, 5, 7, 9, 11, 15), (0.5, 0.75, 1)
"""Lee's filter is also tried with fewer looks than the image has, which smooths more."""
SCENE_SEEDS = {"test": range(2024, 2029), "validation": range(2)}
Despeckle = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Multilook(Sensor):
    """Gives the amplitude of several independent looks."""

    looks: int = 1

    def observe(self, reflectivity: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        each = [Sensor.observe(self, reflectivity, rng) for _ in range(self.looks)]
        return np.sqrt(np.mean(np.abs(each) ** 2, 0))


def train(recipe: str, arguments: argparse.Namespace) -> FrozenModel:
    out, shards, layered = arguments.out, arguments.out / "shards", arguments.out / "despeckled"
    if recipe == SLC and not (out / SLC).exists():
        simulate(out / "simulated", SimulateOptions(scenes=10, scene_size=512, targets=0, cities=0))
        ingest([out / "simulated/scenes"], shards, IngestOptions(local=True, shard_mb=4))
        for sensor, (source, _) in REAL.items():
            options = IngestOptions(sensor=sensor, local=True, shard_mb=4)
            ingest([arguments.data / source], shards, options)
    if recipe == AMPLITUDE and not (layered / "manifest.json").exists():
        add_despeckled_layer(out / SLC, shards, layered, InferOptions(local=True))
    weights = json.dumps(SIMULATED | {sensor: weight for sensor, (_, weight) in REAL.items()})
    words = [f"data.weights={weights}", *arguments.overrides]
    model, cpu_s = trained(recipe, words, shards if recipe == SLC else layered, out / recipe)
    print(f"{recipe} trained for {cpu_s / 60:.1f} CPU-minutes.", flush=True)
    return model


def real_table(models: Mapping[str, FrozenModel], data: Path, metrics: tuple[str, ...]) -> str:
    rows = {}
    for name, model in models.items():
        for row in probe.run(
            model, probe.Config(data=str(data), windows=4), Cache()
        ).result.results:
            rows[name if row["features"] == "model" else row["features"]] = row
    lines = [(n, *(f"{r[m]:.4f}" if m in r else "" for m in metrics)) for n, r in rows.items()]
    return table((data.name, *metrics), lines)


def psnr(scenes: list[City], despeckle: Despeckle) -> np.ndarray:
    return np.array(
        [fidelity(s.reflectivity[None], despeckle(s.image[None]))["psnr_db"] for s in scenes]
    )


def best_filter(scenes: list[City], filters: list[Callable]) -> np.ndarray:
    """The filter's settings are chosen on these very scenes, which favours it."""

    def despeckle(apply: Callable, image: np.ndarray) -> np.ndarray:
        return apply(torch.from_numpy(np.abs(image) ** 2)[None])[0].numpy()

    return max((psnr(scenes, partial(despeckle, apply)) for apply in filters), key=np.mean)


def simulated_table(models: Mapping[str, FrozenModel], looks: int, seeds: range) -> str:
    """One look is complex, though only a MERLIN model reads its phase. A seed has three scenes."""
    sensors = [s if looks == 1 else Multilook(**asdict(s), looks=looks) for s in SENSORS.values()]
    tests = [
        [city(sensor, 256, np.random.default_rng([seed, index]), 0.5, 10) for seed in seeds]
        for index, sensor in enumerate(sensors)
    ]
    filters = {
        "best boxcar": [partial(boxcar, size=size) for size in FILTER_SIZES],
        "best Lee": [
            partial(lee, size=size, looks=share * looks)
            for size, share in product(FILTER_SIZES, LEE_LOOKS)
        ],
    }
    scores = {name: [psnr(s, model.despeckle) for s in tests] for name, model in models.items()}
    scores |= {name: [best_filter(s, each) for s in tests] for name, each in filters.items()}
    rows = [
        (
            name,
            *(f"{value:.2f}" for value in (*np.mean(each, 1), np.mean(each))),
            paired_difference(np.mean(each, 0), np.mean(scores["best Lee"], 0), 2),
        )
        for name, each in scores.items()
    ]
    return table((f"PSNR in dB, {looks} look(s)", *SENSORS, "Mean", "Over Lee"), rows)


def seam_table(model: FrozenModel) -> str:
    """A seam is a line where neighbours differ more than they do in the untiled result."""
    image = city(SENSORS["x-spotlight"], 544, np.random.default_rng(0), built=0.3).image

    def steps_db(tiling: Tiling) -> np.ndarray:
        decibels = 10 * np.log10(model.despeckle(image, tiling=tiling)[0])
        return np.concatenate([np.abs(np.diff(decibels, axis=a)).mean(1 - a) for a in (0, 1)])

    whole = steps_db(Tiling(tile=1024))
    rows = [
        (overlap, f"{(steps_db(Tiling(tile=128, overlap=overlap)) / whole).max():.2f}")
        for overlap in (0, Tiling().overlap)
    ]
    return table(("Overlap of 128² tiles", "Worst line's step over the untiled one"), rows)


def main() -> None:
    parser = study_parser(__doc__, "despeckle", paired=False)
    wheel = os.environ.get("SARFORGE_MERLIN_WHEEL")
    parser.add_argument("--wheel", default=wheel, help="of deepdespeckling, to score its weights")
    parser.add_argument("--split", choices=SCENE_SEEDS, default="test")
    arguments = parser.parse_args()
    merlins = {SLC: train(SLC, arguments)}
    amplitude, seeds = {AMPLITUDE: train(AMPLITUDE, arguments)}, SCENE_SEEDS[arguments.split]
    if arguments.wheel:
        merlins["authors' spotlight"] = import_merlin(arguments.wheel)
    show = partial(print, end="\n\n", flush=True)
    scene = "scenes/terrasarx/spotlight.npy" if arguments.split == "test" else "scenes/radarsat2"
    metrics = ("held_out_nll", "held_out_ratio", "mean_gain", "ratio_mean")
    show(real_table(merlins, arguments.data / scene, metrics))
    show(simulated_table(merlins | amplitude, 1, seeds))
    show(simulated_table(amplitude, 4, seeds))
    for folder in DETECTED:
        show(real_table(amplitude, arguments.data / folder, ("looks", "mean_gain", "ratio_std")))
    show(seam_table(merlins[SLC]))

"""Train `merlin-cpu`, then score it on a real scene it has not seen and on simulated truth."""

import argparse
import json
import os
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

import sarforge
from sarforge.data.tiling import Tiling
from sarforge.models.frozen import FrozenModel
from sarforge.models.import_merlin import import_merlin
from sarforge.signal.filters import boxcar, lee
from sarforge.simulate import SimulateOptions, simulate
from sarforge.simulate.city import City, city
from sarforge.simulate.sensor import SENSORS
from sarforge_eval.cache import Cache
from sarforge_eval.metrics.speckle import fidelity
from sarforge_eval.probes import despeckle as probe
from sarforge_platform.cli.output import table
from sarforge_platform.ingest import IngestOptions, ingest
from sarforge_platform.recipe import load_recipe
from sarforge_platform.train.launch import pretrain

# Sensor: its source under --data, and its weight in a batch. None holds the spotlight test scene.
REAL = {
    "terrasarx": ("chips/terrasarx", 4),
    "sentinel1": ("chips/sentinel1_sm", 2),
    "envisat": ("scenes/envisat", 0.4),
    "uavsar": ("scenes/uavsar/warped_winnipeg.slc.vrt", 0.3),
    "sentinel1-iw": ("scenes/sentinel1_iw", 1),
}
SIMULATED = {"x-airborne": 2, "x-spotlight": 4, "c-stripmap": 5}
FILTER_SIZES = (3, 5, 7, 9, 11, 15)
TEST_SCENES, TEST_SEED = 3, 2024


def train(data: Path, out: Path, seed: int) -> tuple[FrozenModel, float]:
    """The model, and the CPU seconds that training it took."""
    run, shards, cost = out / f"seed-{seed}", out / "shards", out / f"seed-{seed}.json"
    if not cost.exists():
        simulate(out / "simulated", SimulateOptions(scenes=10, scene_size=512, targets=0, cities=0))
        ingest([out / "simulated/scenes"], shards, IngestOptions(local=True, shard_mb=4))
        for sensor, (source, _) in REAL.items():
            ingest([data / source], shards, IngestOptions(sensor=sensor, local=True, shard_mb=4))
        weights = json.dumps(SIMULATED | {sensor: weight for sensor, (_, weight) in REAL.items()})
        overrides = ["cluster.workers=0", f"train.seed={seed}", f"data.weights={weights}"]
        start = time.process_time()
        pretrain(load_recipe("merlin-cpu", overrides), shards, run)
        cost.write_text(json.dumps({"cpu_s": time.process_time() - start}))
    return sarforge.load(run), json.loads(cost.read_text())["cpu_s"]


def real_table(models: dict[str, FrozenModel], scene: Path) -> str:
    rows = {}
    for name, model in models.items():
        result = probe.run(
            model, probe.Config(data=str(scene), controls=("boxcar", "lee")), Cache()
        )
        rows |= {
            name if r["features"] == "model" else r["features"]: r for r in result.result.results
        }
    lines = [(n, f"{r['held_out_nll']:.4f}", f"{r['ratio_mean']:.3f}") for n, r in rows.items()]
    return table(("Real spotlight scene", "Held-out NLL", "Mean ratio"), lines)


def ratio_table(models: dict[str, FrozenModel], scene: Path) -> str:
    """The mean ratio, split between the part that an estimate was made from and the other."""
    rows = []
    for name, model in models.items():
        pixels = model.prepare(sarforge.read(scene))
        parts = torch.cat([pixels.real, pixels.imag])
        estimates = model.network.log_reflectivity(parts).exp()
        ratios = (2 * (part**2 / estimates).mean() for part in (parts.flip(0), parts))
        rows.append((name, *(f"{ratio:.3f}" for ratio in ratios)))
    return table(("Mean ratio", "Held-out part", "Seen part"), rows)


def mean_psnr(scenes: list[City], estimate: Callable[[np.ndarray], np.ndarray]) -> float:
    scores = [fidelity(s.reflectivity[None], estimate(s.image[None]))["psnr_db"] for s in scenes]
    return float(np.mean(scores))


def best_filter(scenes: list[City], apply: Callable[[torch.Tensor, int], torch.Tensor]) -> float:
    """The filter's size is chosen on these very scenes, which favours it."""

    def of_size(size: int) -> Callable[[np.ndarray], np.ndarray]:
        return lambda slc: apply(torch.from_numpy(np.abs(slc) ** 2)[None], size)[0].numpy()

    return max(mean_psnr(scenes, of_size(size)) for size in FILTER_SIZES)


def simulated_table(models: dict[str, FrozenModel]) -> str:
    rng = np.random.default_rng(TEST_SEED)
    tests = [
        [city(sensor, 256, rng, built=0.5, vehicles=10) for _ in range(TEST_SCENES)]
        for sensor in SENSORS.values()
    ]
    psnr = {name: [mean_psnr(s, model.despeckle) for s in tests] for name, model in models.items()}
    psnr["best boxcar"] = [best_filter(scenes, boxcar) for scenes in tests]
    psnr["best Lee"] = [best_filter(s, lambda image, size: lee(image, size, 1)) for s in tests]
    rows = [(name, *(f"{v:.2f}" for v in (*each, np.mean(each)))) for name, each in psnr.items()]
    return table(("Simulated, PSNR in dB", *SENSORS, "Mean"), rows)


def seam_table(model: FrozenModel) -> str:
    """A seam is a line where neighbours differ more than they do in the untiled result."""
    image = city(SENSORS["x-spotlight"], 544, np.random.default_rng(TEST_SEED), built=0.3).image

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
    parser = argparse.ArgumentParser(description=__doc__)
    default = os.environ.get("SARFORGE_TEST_DATA", "../shared/data")
    parser.add_argument("--data", type=Path, default=Path(default))
    parser.add_argument("--out", type=Path, default=Path("runs/despeckle"))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--wheel", default=os.environ.get("SARFORGE_MERLIN_WHEEL"), help="to score too"
    )
    arguments = parser.parse_args()
    ours, cpu_s = train(arguments.data, arguments.out, arguments.seed)
    models = {"merlin-cpu": ours}
    if arguments.wheel:
        models["authors' spotlight"] = import_merlin(arguments.wheel)
    print(f"Training took {cpu_s / 60:.1f} CPU-minutes.")
    scene = arguments.data / "scenes/terrasarx/spotlight.npy"
    print(real_table(models, scene), ratio_table(models, scene), sep="\n\n", end="\n\n")
    print(simulated_table(models), seam_table(ours), sep="\n\n")


if __name__ == "__main__":
    main()

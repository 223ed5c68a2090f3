"""Few-shot MSTAR accuracy of SAFE, pretrained from scratch and without labels through Ray Train."""

import argparse
import json
import os
import time
from pathlib import Path

import sarforge
from sarforge.simulate import SimulateOptions, simulate
from sarforge_eval.suite import parse_suite, run_probe
from sarforge_platform.cli.output import table
from sarforge_platform.ingest import IngestOptions, ingest
from sarforge_platform.recipe import load_recipe
from sarforge_platform.train.launch import pretrain

SOC = {"name": "mstar-soc", "probe": "knn", "data": "mstar/soc", "shots": [1, 5, 10, 20]}


def in_domain(data: Path, out: Path) -> tuple[str, list[dict]]:
    ingest([data / "mstar/soc/train"], out / "shards", IngestOptions(sensor="mstar", local=True))
    return "safe-cpu", [SOC]


def cross_sensor(data: Path, out: Path) -> tuple[str, list[dict]]:
    """No MSTAR pixel, and none of the Sentinel-1 land-use chips that are scored."""
    counts = {"scenes": 1, "targets": 0, "cities": 0, "shapes": 200, "headings": 20}
    simulate(out / "simulated", SimulateOptions(**counts, chip_size=72, shadows="up"))
    real = ["chips/terrasarx", "chips/sentinel1_iw_ships", "scenes"]
    for source in (*(data / name for name in real), *(out / "simulated").iterdir()):
        ingest([source], out / "shards", IngestOptions(tile=72, local=True))
    mixed = {"name": "mstar-mixed", "probe": "knn", "data": "mstar/mixed", "shots": [10]}
    land_use = {**mixed, "name": "sentinel1_sm", "data": "chips/sentinel1_sm"}
    return "safe-cpu-scenes", [SOC, mixed | {"crop": "native", "controls": ["pca"]}, land_use]


CASES = {"in-domain": in_domain, "cross-sensor": cross_sensor}


def train(recipe: str, out: Path, overrides: list[str]) -> float:
    """Minutes from the start of Ray to the frozen checkpoint."""
    if not (saved := out / "minutes.json").exists():
        start = time.perf_counter()
        pretrain(load_recipe(recipe, overrides), out / "shards", out / "run")
        saved.write_text(json.dumps((time.perf_counter() - start) / 60))
    return json.loads(saved.read_text())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    default = os.environ.get("SARFORGE_TEST_DATA", "../shared/data")
    parser.add_argument("case", choices=CASES)
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE")
    parser.add_argument("--data", type=Path, default=Path(default))
    parser.add_argument("--out", type=Path, default=Path("runs/safe_accuracy"))
    arguments = parser.parse_args()
    data, out = arguments.data.resolve(), arguments.out.resolve() / arguments.case
    recipe, probes = CASES[arguments.case](data, out)
    print(f"{recipe} took {train(recipe, out, arguments.overrides):.1f} minutes.")
    model = sarforge.load(out / "run")
    for probe in parse_suite({"probes": probes}, data, __file__):
        result = run_probe(model, probe).result
        rows = [
            (r["features"], r["shots"], f"{r['top1']:.1f} ± {r['std']:.1f}") for r in result.results
        ]
        print(f"\n{probe.name}, {result.audit.verdict}")
        print(table(("Features", "Labels", "Top-1 %"), rows), flush=True)


if __name__ == "__main__":
    main()

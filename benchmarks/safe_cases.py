"""The data and the runs that the SAFE accuracy benchmarks share."""

import argparse
import json
import os
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import sarforge
from sarforge.io import ReadOptions
from sarforge.models.frozen import FrozenModel
from sarforge.simulate import SimulateOptions, simulate
from sarforge_eval.results import Result
from sarforge_eval.suite import parse_suite, run_probe
from sarforge_platform.ingest import IngestOptions, ingest
from sarforge_platform.recipe import load_recipe
from sarforge_platform.train.launch import pretrain

RECIPES = {"in-domain": "safe-cpu", "cross-sensor": "safe-cpu-looks"}
SOC = {"name": "mstar-soc", "probe": "knn", "data": "mstar/soc", "shots": [10]}
OBJECTS = 12_000
REAL = ("chips/terrasarx", "chips/sentinel1_iw_ships", "scenes")
"""No MSTAR pixel, and nothing that a probe scores."""


@dataclass(frozen=True)
class Case:
    name: str
    data: Path
    out: Path

    def shards(self) -> Path:
        shards, ready = self.out / "shards", self.out / "ready"
        if ready.exists():
            return shards
        if self.name == "in-domain":
            sources, options = [self.data / "mstar/soc/train"], IngestOptions(sensor="mstar")
        else:
            counts = {"scenes": 1, "targets": 0, "cities": 0, "objects": OBJECTS}
            simulate(self.out / "sim", SimulateOptions(**counts, chip_size=66, shadows="up"))
            sources = [*(self.data / name for name in REAL), *sorted(self.out.glob("sim/*"))]
            options = IngestOptions(tile=72)
        for source in sources:
            read = ReadOptions(range_axis="rows" if source.name == "objects" else None)
            ingest([source], shards, options.model_copy(update={"local": True, "read": read}))
        ready.touch()
        return shards

    def trained(
        self, run: str, overrides: Sequence[str], name: str | None = None
    ) -> tuple[FrozenModel, float]:
        """The model, and the minutes from the launch to its checkpoint."""
        recipe, shards = load_recipe(name or RECIPES[self.name], overrides), self.shards()
        start, saved = time.perf_counter(), self.out / f"{run}.minutes"
        pretrain(recipe, shards, self.out / run)
        if not saved.exists():
            saved.write_text(json.dumps((time.perf_counter() - start) / 60))
        return sarforge.load(self.out / run), json.loads(saved.read_text())

    def scored(self, model: FrozenModel, probe: dict) -> Result:
        return run_probe(model, parse_suite({"probes": [probe]}, self.data, __file__)[0]).result


def case_parser(description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    default = os.environ.get("SARFORGE_TEST_DATA", "../shared/data")
    parser.add_argument("--data", type=Path, default=Path(default))
    parser.add_argument("--out", type=Path, default=Path("runs/safe_accuracy"))
    return parser


def open_case(name: str, arguments: argparse.Namespace) -> Case:
    return Case(name, arguments.data.resolve(), arguments.out.resolve() / name)

"""The whole pipeline on simulated data: MERLIN, then SAFE, whose teacher sees MERLIN's output."""

import sys
import tempfile
from dataclasses import dataclass

from sarforge import storage
from sarforge.errors import TrainingError
from sarforge.simulate import SimulateOptions, simulate
from sarforge_eval.report import write_report
from sarforge_eval.results import Result
from sarforge_eval.suite import run_suite
from sarforge_platform.ingest import IngestOptions, ingest
from sarforge_platform.predict.job import InferOptions
from sarforge_platform.predict.layer import add_despeckled_layer, is_shard_set
from sarforge_platform.ray.cluster import connect
from sarforge_platform.recipe import load_recipe
from sarforge_platform.train.launch import pretrain

_CHIP_SENSOR = "x-airborne"
_MERLIN = ["train.steps=300", "train.log_every=10"]
_SAFE = ["train.steps=400", "train.batch=32"]
_DATA = SimulateOptions(land_cover=True, places=24, objects=200)


@dataclass(frozen=True)
class Demo:
    """What the demo made and scored."""

    runs: list[str]
    few_shot: Result
    """SAFE's k-NN scores on the simulated vehicles, with their controls."""
    report: str
    few_pixels: Result | None = None
    """Its land-cover scores on the simulated city, from a few labelled pixels."""


def _ingest(simulated: str, shards: str) -> None:
    """The data is too small to repay Ray's overhead."""
    ingest([storage.join(simulated, "scenes")], shards, IngestOptions(local=True))
    chips = storage.join(simulated, "targets", "train")
    ingest([chips], shards, IngestOptions(sensor=_CHIP_SENSOR, local=True))
    for name in ("objects", "places"):
        if storage.exists(looks := storage.join(simulated, name)):
            ingest([looks], shards, IngestOptions(local=True))


def simulated_shards(out: str) -> str:
    """A small shard set at `out`, for trying a recipe or a cluster."""
    if not is_shard_set(out):
        with tempfile.TemporaryDirectory() as simulated:
            simulate(simulated, SimulateOptions(targets=40, cities=0))
            _ingest(simulated, out)
    return out


def _announce(stage: str) -> None:
    print(f"\n== {stage}", file=sys.stderr, flush=True)


def run_demo(out: storage.Uri) -> Demo:
    """Stages that `out` already holds are not run again."""
    names = ("simulated", "shards", "merlin", "despeckled-shards", "safe")
    simulated, shards, merlin, layered, safe = (
        storage.join(storage.absolute(out), n) for n in names
    )
    _announce("Simulate scenes, vehicles and a city")
    simulate(simulated, _DATA)
    _announce("Ingest them as shards, without their labels")
    _ingest(simulated, shards)
    with connect():
        _announce("Train a MERLIN despeckler with Ray Train")
        pretrain(load_recipe("merlin-cpu", _MERLIN), shards, merlin)
        _announce("Store its output in the shards")
        if not is_shard_set(layered):
            add_despeckled_layer(merlin, shards, layered, InferOptions(local=True))
        _announce("Pretrain SAFE, whose teacher sees that output")
        pretrain(load_recipe("safe-general-cpu", _SAFE), layered, safe)
    _announce("Probe both frozen models")
    reports = run_suite([safe, merlin], simulated)
    if failed := [report.message for report in reports if report.status == "failed"]:
        raise TrainingError(f"A probe failed: {failed[0]}")
    of_safe = {r.result.probe: r.result for r in reversed(reports) if r.result}
    report = write_report([safe, merlin], storage.join(out, "report.html"))
    return Demo([safe, merlin], of_safe["knn"], report, of_safe["sparse"])

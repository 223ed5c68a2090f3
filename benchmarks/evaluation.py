"""The evaluation suite on real data, with every score beside its controls, as Markdown."""

import argparse
import os
import statistics
import sys
import time
from pathlib import Path
from typing import Any

from sarforge.core.settings import read_yaml
from sarforge.errors import SarforgeError
from sarforge.simulate import SimulateOptions, simulate
from sarforge_eval.cache import Cache
from sarforge_eval.datasets.chips import ChipOptions, load_chips
from sarforge_eval.models import load_model
from sarforge_eval.probes.chips.draws import draw_labels
from sarforge_eval.probes.chips.features import chip_features
from sarforge_eval.probes.chips.knn import knn_classifier
from sarforge_eval.report import write_report
from sarforge_eval.results import Result
from sarforge_eval.suite import CACHE, Probe, parse_suite, plan_jobs, run_jobs
from sarforge_eval.tables import describe, main_table

SUITE = Path(__file__).with_suffix(".yaml")
QUICK: dict[str, dict[str, Any]] = {
    "knn": {"per_class": 12},
    "linear": {"per_class": 12, "shots": [10]},
    "finetune": {"per_class": 12, "training": {"steps": 6, "batch": 16}},
    "segment": {"steps": 8},
    "height": {"steps": 8},
}


def probes_of(data: Path, out: Path, quick: bool) -> list[Probe]:
    simulate(out / "simulated", SimulateOptions(scenes=0, targets=0))
    entries = read_yaml(SUITE)["probes"]
    for entry in entries:
        if entry["data"].startswith("simulated/"):
            entry["data"] = str((out / entry["data"]).absolute())
        entry.update(QUICK.get(entry["probe"], {}) if quick else {})
    return parse_suite({"probes": entries}, data, str(SUITE))


def markdown(results: list[Result]) -> str:
    header, rows = main_table(results)
    lines = [f"| {' | '.join(cells)} |" for cells in (header, ["---"] * len(header), *rows)]
    audits = "; ".join(f"{result.model}: {result.audit.verdict}" for result in results)
    title = f"**{results[0].name}** ({describe(results[0])}). Audit: {audits}."
    return "\n".join([title, "", *lines, ""])


def time_knn(ref: str, probe: Probe, cache: Cache) -> str:
    options = ChipOptions(**probe.config.model_dump(include=set(ChipOptions.model_fields)))
    chips = load_chips(options)
    features = chip_features("model", load_model(ref), chips, cache)
    seconds = []
    for _ in range(5):
        start = time.perf_counter()
        draws, classify = draw_labels(chips, (), 20, 0), knn_classifier(features, chips)
        for shots in draws.shots:
            draws.score(classify, shots)
        seconds.append(time.perf_counter() - start)
    return (
        f"k-NN on {len(chips.test):,} test chips with {features.shape[1]} features, for "
        f"{', '.join(map(str, draws.shots))} labels and 20 draws: "
        f"{statistics.median(seconds):.2f} s ({min(seconds):.2f} to {max(seconds):.2f} in 5 runs)."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", action="append", required=True, help="may be repeated")
    data = os.environ.get("SARFORGE_TEST_DATA", "../shared/data")
    parser.add_argument("--data", type=Path, default=data)
    parser.add_argument("--out", type=Path, default="runs/evaluation")
    parser.add_argument("--quick", action="store_true", help="only check that everything runs")
    arguments = parser.parse_args()

    probes = probes_of(arguments.data, arguments.out, arguments.quick)
    results: dict[str, list[Result]] = {}
    for report in run_jobs(plan_jobs(arguments.model, probes, arguments.out, resume=True)):
        pair = f"{report.job.probe.name} on {report.job.model_name}"
        print(f"{pair}: {report.status}, at {time.process_time():.0f} CPU-s", file=sys.stderr)
        if report.status == "failed":
            sys.exit(report.message)
        if report.result:
            results.setdefault(report.result.name, []).append(report.result)
    print(*map(markdown, results.values()), sep="\n")
    print(time_knn(arguments.model[0], probes[0], Cache(arguments.out / CACHE)))
    print(f"Report: {write_report([arguments.out])}", file=sys.stderr)


if __name__ == "__main__":
    try:
        main()
    except SarforgeError as error:
        sys.exit(f"Error: {error}")

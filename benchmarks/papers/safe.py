"""Plain SAFE at CPU size on MSTAR's unlabelled 17° chips: how far it gets, and what stops it.

Validation splits the 17° chips. The test is `mstar-soc`. Both are by 1-NN with 10 labels a class.
"""

import argparse
from functools import partial

from benchmarks.paired import paired_table
from benchmarks.runner import Scores, by_seed, study_parser, trained
from sarforge_eval.cache import Cache
from sarforge_eval.probes import probe_config
from sarforge_eval.suite import Probe, run_probe
from sarforge_platform.ingest import IngestOptions, ingest
from sarforge_platform.train.logs import read_metrics

_SHORT, _FIVE = "train.steps=300", "data.patches_per_tile=5"
_ALONE = "method.neighbours=null"
STUDIES = {
    "whitened": ("safe-whitened-cpu", {"safe-whitened-cpu": []}),
    "plain": ("safe-small", {"safe-small": []}),
    "causes": (
        "safe-small",
        {
            "short": [_SHORT],
            "no-sinkhorn": [_SHORT, "method.sinkhorn=0"],
            "infonce": [_SHORT, "method.lambda_contrast=5"],
            "koleo": [_SHORT, "method.lambda_spread=1"],
        },
    ),
    "shift": (
        "safe-cpu",  # on the default scale, and quick enough to learn something
        {"centred-shift": [_SHORT], "published-shift": [_SHORT, "method.views.shift=[0.2, 0.5]"]},
    ),
    "patches": (
        "safe-cpu",
        {
            "one-patch": [_SHORT, _ALONE],
            "five-patches": [_SHORT, _ALONE, _FIVE],
            "one-patch-neighbours": [_SHORT],
            "five-patches-neighbours": [_SHORT, _FIVE],
        },
    ),
}
"""Each study's recipe, and its arms. The first arm is the control."""
METRICS = ("model", "pca", "random", "effective_rank", "prototype_use")


def one_run(study: str, arm: str, seed: int, arguments: argparse.Namespace, cache: Cache) -> Scores:
    chips, shards = arguments.data / "mstar/soc", arguments.out / "shards"
    if not (shards / "manifest.json").exists():
        ingest([chips / "train"], shards, IngestOptions(sensor="mstar", local=True))
    (recipe, arms), run = STUDIES[study], arguments.out / f"{arm}-{seed}"
    words = [f"train.seed={seed}", "data.range_axis=rows", *arms[arm], *arguments.overrides]
    model, cpu_s = trained(recipe, words, shards, run)
    data = chips if arguments.split == "test" else chips / "train"
    config = probe_config("knn", {"data": str(data), "shots": [10], "controls": ["pca", "random"]})
    rows = run_probe(model, Probe("knn", "knn", config), cache=cache).result.results
    scores = {row["features"]: row["top1"] for row in rows if row["k"] == 1}
    return read_metrics(run)[-1] | scores | {"cpu_s": cpu_s}


def main() -> None:
    parser = study_parser(__doc__, "safe")
    parser.add_argument("--study", choices=STUDIES, default="whitened")
    arguments = parser.parse_args()
    run = partial(one_run, arguments.study, arguments=arguments, cache=Cache())
    folder = arguments.out / arguments.split
    arms = by_seed(STUDIES[arguments.study][1], arguments.seeds, folder, run)
    print(paired_table("Top-1 %", arms, METRICS, list(arms)[:1], 2))

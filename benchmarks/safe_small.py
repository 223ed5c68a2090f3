"""Plain SAFE at CPU size on MSTAR's unlabelled 17° chips: how far it gets, and what stops it.

Validation splits the 17° chips. The test is `mstar-soc`. Both are by 1-NN with 10 labels a class.
"""

import argparse
from functools import partial

from studies import Scores, kept, paired_table, study_parser, trained

from sarforge_eval.cache import Cache
from sarforge_eval.probes import probe_config
from sarforge_eval.suite import Probe, run_probe
from sarforge_platform.ingest import IngestOptions, ingest
from sarforge_platform.train.logs import read_metrics

_SHORT = "train.steps=300"
STUDIES = {
    "whole": ("safe-small", {"safe-small": []}),
    "causes": (
        "safe-small",
        {
            "short": [_SHORT],
            "no-sinkhorn": [_SHORT, "method.sinkhorn=0"],
            "infonce": [_SHORT, "method.lambda_contrast=5"],
        },
    ),
    "shift": (
        "safe-cpu",  # on the default scale, and quick enough to learn something
        {"centred-shift": [_SHORT], "published-shift": [_SHORT, "method.views.shift=[0.2, 0.5]"]},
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
    parser = study_parser(__doc__, "safe_small")
    parser.add_argument("--study", choices=STUDIES, default="whole")
    arguments, cache = parser.parse_args(), Cache()
    arms: dict[str, list[Scores]] = {arm: [] for arm in STUDIES[arguments.study][1]}
    for seed in range(arguments.seeds):
        for arm, runs in arms.items():
            saved = arguments.out / f"{arm}-{seed}" / f"{arguments.split}.json"
            runs.append(kept(saved, partial(one_run, arguments.study, arm, seed, arguments, cache)))
    print(paired_table("Top-1 %", arms, METRICS, list(arms)[:1], 2))


if __name__ == "__main__":
    main()

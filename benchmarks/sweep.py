"""A sweep of MERLIN-multitask's λ weights on the simulated city, against the paper's weights.

Trials are ranked on the validation scenes. The test scenes are scored once, at the end.
"""

import argparse
import logging
from pathlib import Path

from multitask import city_study, score, shard_set

import sarforge
from sarforge_platform.cli.output import table
from sarforge_platform.sweep.config import load_sweep
from sarforge_platform.sweep.run import run_sweep
from sarforge_platform.train.launch import pretrain

KEYS = [f"method.lambda_{task}" for task in ("segmentation", "height", "despeckle")]
PAPER = dict(zip(KEYS, (0.9, 0.1, 0.9), strict=True))
LABELLED_PERCENT = 10


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/sweep"))
    parser.add_argument("--steps", type=int, default=400)
    parser.add_argument("--trials", type=int, default=12)
    arguments = parser.parse_args()
    logging.getLogger("sarforge_platform.ingest").setLevel(logging.ERROR)  # labels lack on purpose
    out = arguments.out.resolve()
    study = city_study(out, "test")
    shards = shard_set(study, LABELLED_PERCENT, 0, out)
    overrides = [
        f"train.steps={arguments.steps}",
        f"sweep.trials={arguments.trials}",
        "data.crop=random",
    ]
    sweep = load_sweep("merlin-multitask-cpu", overrides, str(out / "simulated/city"))
    ranking = run_sweep(sweep, shards, out / "sweep")
    print(table(*ranking.table()), f"\n\nASHA saved {ranking.share_saved:.0%} of the steps.\n")

    assert ranking.best is not None
    here = {"cluster.workers": 0, "cluster.cpus_per_worker": 1}
    pretrain(sweep.recipe(PAPER | here), shards, out / "paper")
    rows = []
    for name, values in (("sweep", ranking.best.values), ("paper", PAPER)):
        scores = score(sarforge.load(out / name), study)
        weights = " / ".join(f"{values[key]:.3g}" for key in KEYS)
        rows.append((name, weights, *(f"{scores[m]:.3f}" for m in ("f1", "log_rmse", "rmse"))))
    print(table(("Test split", "λ_S / λ_R / λ_D", "F1", "logRMSE", "RMSE (m)"), rows))


if __name__ == "__main__":
    main()

"""A sweep of MERLIN-multitask's λ weights on the simulated city.

Trials are ranked on the validation scenes. The test scenes are scored once, at the end: with the
winner's weights, the recipe's own and the paper's.
"""

import sarforge
from benchmarks.papers.multitask import FEW, RECIPE, scenes_of, score, shards_with
from benchmarks.runner import study_parser, trained
from sarforge_platform.cli.output import table
from sarforge_platform.sweep.config import load_sweep
from sarforge_platform.sweep.run import run_sweep

KEYS = [f"method.lambda_{task}" for task in ("segmentation", "height", "despeckle")]
PAPER = (0.9, 0.1, 0.9)


def main() -> None:
    arguments = study_parser(__doc__, "sweep", paired=False).parse_args()
    out, shards = arguments.out, shards_with(FEW, 0, arguments.out)
    sweep = load_sweep(RECIPE, arguments.overrides, str(out / "simulated/city"))
    ranking = run_sweep(sweep, shards, out / "sweep")
    print(table(*ranking.table()), f"\n\nASHA saved {ranking.share_saved:.0%} of the steps.\n")

    words = [word for word in arguments.overrides if not word.startswith("sweep")]
    published = [f"{key}={value}" for key, value in zip(KEYS, PAPER, strict=True)]
    models = {
        "The sweep's winner": sarforge.load(out / "sweep"),
        "The recipe's": trained(RECIPE, words, shards, out / "recipe")[0],
        "The paper's": trained(RECIPE, [*words, *published], shards, out / "paper")[0],
    }
    rows = []
    for name, model in models.items():
        scores, method = score(model, scenes_of(out, "test")), model.info.recipe["method"]
        weights = " / ".join(f"{method[key.removeprefix('method.')]:.3g}" for key in KEYS)
        rows.append((name, weights, *(f"{scores[m]:.3f}" for m in ("f1", "log_rmse", "rmse"))))
    print(table(("Test split", "λ_S / λ_R / λ_D", "F1", "logRMSE", "RMSE (m)"), rows))

"""Seconds of in-domain pretraining that reach PCA's accuracy: `safe-cpu` against `safe`.

Every run is whole, with its schedules fitted to its length. Those of `safe-cpu` lengthen until one
gets there. `safe` then gets a multiple of that time. Run it on an idle machine.
"""

import itertools
import math

import numpy as np
from safe_cases import SOC, case_parser, open_case
from turns import spread

from sarforge_platform.cli.output import table
from sarforge_platform.recipe import load_recipe
from sarforge_platform.train.logs import read_metrics


def main() -> None:
    parser = case_parser(__doc__)
    parser.add_argument("--factor", type=float, default=15)
    parser.add_argument("--seeds", type=int, default=3, help="of safe-cpu")
    arguments = parser.parse_args()
    case, rows = open_case("in-domain", arguments), []

    def run(recipe: str, steps: int, seed: int = 0) -> tuple[float, float, float]:
        """Seconds, top-1 % and PCA's top-1 %."""
        settings = [f"train.steps={steps}", f"train.seed={seed}", "cluster.workers=0"]
        model, minutes = case.trained(f"time/{recipe}-{steps}-{seed}", settings, recipe)
        scores = case.scored(model, SOC | {"controls": ["pca"]}).results
        top1 = {row["features"]: row["top1"] for row in scores}
        rows.append((recipe, steps, seed, f"{60 * minutes:.1f}", f"{top1['model']:.1f}"))
        return 60 * minutes, top1["model"], top1["pca"]

    needed = []
    for seed in range(arguments.seeds):
        for steps in itertools.count(100, 50):
            seconds, top1, pca = run("safe-cpu", steps, seed)
            if top1 >= pca:
                needed.append(seconds)
                break
    case.trained("time/pace", ["train.steps=3", "train.log_every=1", "cluster.workers=0"], "safe")
    pace = read_metrics(case.out / "time/pace")[-1]["samples_per_s"]
    step_s = load_recipe("safe").train.batch / pace
    seconds, top1, pca = run("safe", math.ceil(arguments.factor * np.median(needed) / step_s))
    print(table(("Recipe", "Steps", "Seed", "Seconds", "Top-1 %"), rows))
    print(f"safe-cpu reaches PCA's {pca:.1f}% in {spread(needed, 1)} s.")
    verdict = "reaches it within" if top1 >= pca else "has not reached it after"
    print(f"safe {verdict} {spread(seconds / np.array(needed), 1)} times as long.")


if __name__ == "__main__":
    main()

"""What each of SAFE's views and each addition is worth: short runs that differ in one setting.

Cross-sensor runs are scored on the 17° chips alone. In-domain runs have seen those, so they are
scored at 15°.
"""

import re
from functools import cache

import numpy as np
from safe_cases import RECIPES, SOC, Case, case_parser, open_case

from sarforge.models.frozen import FrozenModel
from sarforge.nets import build_network
from sarforge_eval.validation import ValidationConfig, ValidationProbe
from sarforge_platform.cli.output import table

V, N = "method.views.", "method.network."
CHANGES = {
    "in-domain": {
        "Three local views added": [V + "local_count=3"],
        "A sub-aperture view added": [V + "subaperture_count=1"],
        "The teacher sees speckle": [V + "teacher_filter=none"],
        "No token drop": [V + "token_drop=0"],
        "No level shift": [V + "shift_probability=0"],
        "No flip": [V + "flip=none"],
        "No stem": [N + "stem=[]", N + "patch=16"],
        "The class token, with positions": [N + "pooling=token", N + "image=64"],
        "No neck": [N + "neck=[]", "method.head=[256, 128]"],
        "The published momentum": ["method.momentum=[0.9995, 1]"],
        "No Sinkhorn": ["method.sinkhorn=0"],
        "No InfoNCE": ["method.lambda_contrast=0"],
        "No neighbours": ["method.neighbours=null"],
    },
    "cross-sensor": {
        "The teacher sees the same look": [V + "teacher_channel=same"],
        "The mean of the tokens, so no layout": [N + "pooling=mean", N + "layout=0"],
        "No saturation": [V + "saturation_db=null"],
    },
}
FROZEN_CHANGES = {
    "No layout": {"layout": 0},
    "No layout, no whitening": {"layout": 0, "whitening": None},
    "No mirror": {"mirror": "none"},
}
"""These play no part in training, so the first seed's weights serve."""


@cache
def validation(case: Case) -> ValidationProbe:
    return ValidationProbe(ValidationConfig(data=str(case.data / SOC["data"]), per_class=None))


def top1(case: Case, model: FrozenModel) -> float:
    if case.name == "cross-sensor":
        return validation(case).score(model)["top1"]
    return case.scored(model, SOC | {"controls": []}).results[0]["top1"]


def changed(model: FrozenModel, settings: dict) -> FrozenModel:
    config = model.info.network | settings
    network, weights = build_network(config), model.network.state_dict()
    network.load_state_dict({name: weights[name] for name in network.state_dict()})
    return FrozenModel(network, model.info.model_copy(update={"network": config}))


def main() -> None:
    parser = case_parser(__doc__)
    parser.add_argument("case", choices=RECIPES)
    parser.add_argument("--steps", type=int, default=500)
    parser.add_argument("--seeds", type=int, default=3, help="of the recipe as it is")
    arguments = parser.parse_args()
    case = open_case(arguments.case, arguments)

    def trained(name: str, overrides: list[str]) -> FrozenModel:
        run = f"ablation-{arguments.steps}/" + re.sub(r"\W+", "-", name.lower())
        common = [f"train.steps={arguments.steps}", "cluster={workers: 0, cpus_per_worker: 1}"]
        return case.trained(run, [*common, *overrides])[0]

    def score(name: str, model: FrozenModel) -> float:
        result = top1(case, model)
        print(f"{name}: {result:.1f}", flush=True)
        return result

    models = [trained(f"Seed {seed}", [f"train.seed={seed}"]) for seed in range(arguments.seeds)]
    seeds = [score(f"Seed {seed}", model) for seed, model in enumerate(models)]
    scores = {n: score(n, trained(n, change)) for n, change in CHANGES[case.name].items()}
    if case.name == "cross-sensor":
        scores |= {n: score(n, changed(models[0], c)) for n, c in FROZEN_CHANGES.items()}
    rows = [(f"Seed {seed}", f"{result:.1f}", "") for seed, result in enumerate(seeds)]
    rows += [
        (n, f"{result:.1f}", f"{result - np.mean(seeds):+.1f}") for n, result in scores.items()
    ]
    print(table((f"{arguments.steps} steps", "Top-1 %", "Against the seeds' mean"), rows))


if __name__ == "__main__":
    main()

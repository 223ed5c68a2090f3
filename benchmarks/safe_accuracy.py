"""Few-shot accuracy of SAFE, pretrained from scratch and without labels through Ray Train.

A plain convnet gets the same data, recipe and steps. Finished runs are not repeated.
"""

import json
from pathlib import Path

from safe_cases import RECIPES, SOC, Case, case_parser, open_case

from sarforge.core.settings import read_yaml
from sarforge.models.frozen import FrozenModel
from sarforge.nets.backbones.convnet import ConvNetConfig
from sarforge_eval.tables import main_table
from sarforge_platform.cli.output import table
from sarforge_platform.recipe import load_recipe

MIXED = {"name": "mstar-mixed", "probe": "knn", "data": "mstar/mixed", "shots": [10]}
TRANSFER = [
    MIXED | {"name": "mstar-mixed, native size", "crop": "native", "controls": ["pca", "random"]},
    MIXED,
    MIXED | {"name": "sentinel1_sm", "data": "chips/sentinel1_sm"},
]


def as_convnet(case: Case) -> str:
    """The ViT's stem, with one more convolution in place of its transformer block."""
    vit = load_recipe(RECIPES[case.name]).method.network
    kept = vit.model_dump(mode="json", include=set(ConvNetConfig.model_fields))
    convnet = kept | {"name": "convnet", "widths": [*vit.stem, vit.stem[-1]]}
    return f"method.network={json.dumps(convnet)}"


def segmentation_probes() -> list[dict]:
    """Those of the evaluation suite, with heads that train for their default number of steps."""
    probes = read_yaml(Path(__file__).with_name("evaluation.yaml"))["probes"]
    return [
        {key: value for key, value in probe.items() if key != "steps"}
        for probe in probes
        if probe["probe"] == "segment"
    ]


def show(case: Case, model: FrozenModel, probe: dict) -> None:
    result = case.scored(model, probe)
    print(f"\n{result.name}: {result.audit.verdict}\n{table(*main_table([result]))}", flush=True)


def main() -> None:
    parser = case_parser(__doc__)
    parser.add_argument("case", choices=RECIPES)
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE")
    parser.add_argument("--network", choices=("vit", "convnet"), help="by default both")
    arguments = parser.parse_intermixed_args()
    case = open_case(arguments.case, arguments)
    for network in [arguments.network] if arguments.network else ["vit", "convnet"]:
        changes = [as_convnet(case)] if network == "convnet" else []
        model, minutes = case.trained(network, [*changes, *arguments.overrides])
        print(f"\n{RECIPES[case.name]}, {network}: {minutes:.1f} minutes", flush=True)
        probes = [SOC | {"shots": [1, 5, 10, 20]}]
        if case.name == "cross-sensor":
            probes += TRANSFER + (segmentation_probes() if network == "vit" else [])
        for probe in probes:
            show(case, model, probe)


if __name__ == "__main__":
    main()

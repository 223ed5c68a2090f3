"""`sarforge check-cluster`."""

from typing import Annotated, Any

import typer

from sarforge_platform.cli.output import JsonFlag, emit, table
from sarforge_platform.cli.pretrain import DataOption, Overrides, RecipeArgument

ScratchOption = Annotated[
    str, typer.Option(metavar="URI", help="Where runs will go. Nothing is left there.")
]


def _describe(found: dict[str, Any]) -> str:
    rows = [
        (
            node["node"],
            node["workers"],
            node["device"],
            ", ".join(f"{name} {version}" for name, version in node["versions"].items()),
            f"{node['read_bytes_per_s'] / 1e6:,.1f}",
        )
        for node in found["nodes"]
    ]
    lines = [
        table(("Node", "Workers", "Device", "Versions", "Reads, MB/s"), rows),
        f"All-reduce: {found['all_reduce_bytes'] / 2**20:g} MiB "
        f"in {found['all_reduce_s'] * 1e3:,.1f} ms",
        f"Training:   {found['samples_per_s']:,.0f} samples/s, "
        f"waiting for data {found['data_wait_share']:.1%} of the time",
        *(f"Warning:    {warning}" for warning in found["warnings"]),
    ]
    return "\n".join(lines)


def check_cluster(
    recipe: RecipeArgument,
    data: DataOption,
    out: ScratchOption,
    overrides: Overrides = None,
    as_json: JsonFlag = False,
) -> None:
    """Check a cluster's versions, GPUs, network and storage, and time a recipe on it."""
    from sarforge.errors import ConfigError
    from sarforge_platform.recipe import load_recipe
    from sarforge_platform.train.job import Job
    from sarforge_platform.train.ray import check

    settings = [f"train.steps={check.STEPS}", "cluster.max_failures=0", *(overrides or ())]
    loaded = load_recipe(recipe, settings).model_copy(update={"probe": None})
    if loaded.cluster.workers == 0:
        raise ConfigError("cluster.workers=0 uses no cluster. Give the number of workers to check.")
    found = check.check_cluster(Job.open(loaded, data, out))
    emit(found, _describe(found), as_json)

"""`sarforge pretrain`."""

from dataclasses import asdict
from typing import Annotated

import typer

from sarforge_platform.cli.output import JsonFlag, emit, table
from sarforge_platform.cpu import keep_freed_memory

RecipeArgument = Annotated[
    str, typer.Argument(metavar="RECIPE", help="A built-in name or a YAML file.")
]
Overrides = Annotated[
    list[str] | None, typer.Argument(metavar="[KEY=VALUE]...", help="Such as train.steps=100.")
]
DataOption = Annotated[
    str, typer.Option(metavar="URI", help="A shard set made by `sarforge ingest`.")
]
DryRunFlag = Annotated[
    bool, typer.Option("--dry-run", help="Print the plan; start and write nothing.")
]


def pretrain(
    recipe: RecipeArgument,
    data: DataOption,
    out: Annotated[str, typer.Option(metavar="URI", help="The run's folder.")],
    overrides: Overrides = None,
    dry_run: DryRunFlag = False,
    as_json: JsonFlag = False,
) -> None:
    """Train a model. The same command again continues an interrupted run.

    For features, take safe-distill-cpu, or safe-distill on GPUs. To despeckle, take merlin-cpu or
    merlin, and for images without phase, despeckle-amplitude-cpu. docs/choosing.md also lists the
    papers' recipes.
    """
    from sarforge_platform.recipe import load_recipe
    from sarforge_platform.train import launch

    loaded = load_recipe(recipe, overrides or ())
    if dry_run:
        from sarforge_platform.train.dry_run import describe, plan_run

        plan = plan_run(loaded, data, out)
        emit(plan, describe(plan), as_json)
        return
    if loaded.cluster.workers == 0:
        keep_freed_memory()
    summary = launch.pretrain(loaded, data, out)
    figures = [(name, f"{value:.4g}") for name, value in summary.metrics.items() if name != "step"]
    text = f"{table([f'Step {summary.step}', ''], figures)}\n\nModel: {summary.model}"
    emit(asdict(summary), text, as_json)

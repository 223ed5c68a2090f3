"""`sarforge sweep`."""

from typing import Annotated

import typer

from sarforge import storage
from sarforge_platform.cli.output import JsonFlag, emit, table
from sarforge_platform.cli.pretrain import DataOption, DryRunFlag, Overrides, RecipeArgument

OutOption = Annotated[str, typer.Option(metavar="URI", help="The sweep's folder.")]
ValidationOption = Annotated[
    str | None,
    typer.Option(metavar="PATH", help="Labelled data that ranks the trials (probe.data)."),
]


def sweep(
    recipe: RecipeArgument,
    data: DataOption,
    out: OutOption,
    overrides: Overrides = None,
    validation: ValidationOption = None,
    dry_run: DryRunFlag = False,
    as_json: JsonFlag = False,
) -> None:
    """Search recipe keys with Ray Tune. The same command again continues an interrupted sweep."""
    from sarforge_platform.sweep import folder
    from sarforge_platform.sweep.config import load_sweep
    from sarforge_platform.sweep.run import run_sweep

    loaded = load_sweep(recipe, overrides or (), validation)
    if dry_run:
        from sarforge_platform.train.dry_run import describe, plan_run

        config = loaded.config
        plan = plan_run(loaded.recipe({}), data, storage.join(out, folder.TRIALS))
        text = f"Sweep:      {config.count} trials like this one, ranked by {loaded.objective}"
        emit(
            plan | {"trials": config.count, "sweep": config.model_dump()},
            f"{text}\n{describe(plan)}",
            as_json,
        )
        return
    ranking, name = run_sweep(loaded, data, out), storage.redact(out)
    outputs = {
        "recipe": storage.join(name, folder.BEST_RECIPE),
        "model": storage.join(name, "model"),
    }
    text = (
        f"{table(*ranking.table())}\n\nASHA saved {ranking.share_saved:.0%} of the steps.\n"
        f"Best recipe: {outputs['recipe']}\nBest model:  {outputs['model']}"
    )
    emit(ranking.model_dump() | outputs | {"share_saved": ranking.share_saved}, text, as_json)

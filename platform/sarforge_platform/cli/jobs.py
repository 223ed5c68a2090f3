"""What the scripts in jobs/ run: the commands of `sarforge`, with more of their arguments optional."""

import os
import sys
import time
from contextlib import ExitStack
from typing import Annotated

import typer

from sarforge.errors import ConfigError
from sarforge_platform.cli import pretrain as command
from sarforge_platform.cli.main import main, plain_app, run
from sarforge_platform.cli.output import JsonFlag

_TRIAL_STEPS = 100


def forward(*words: str) -> None:
    main([*words, *sys.argv[1:]])


def infer() -> None:
    is_named = sys.argv[1:2] in (["predict"], ["despeckle"], ["embed"])
    forward(*([] if is_named else ["predict"]))


def _has_gpus(overrides: list[str], cleanup: ExitStack) -> bool:
    from sarforge.settings import flatten, parse_overrides
    from sarforge_platform.cluster import capacity, connect

    if (asked := flatten(parse_overrides(overrides)).get("cluster.gpus")) is not None:
        return bool(asked)
    if not os.environ.get("RAY_ADDRESS"):
        import torch

        return torch.cuda.is_available()
    cleanup.enter_context(connect())
    return capacity()["GPU"] > 0


def pretrain(on_gpus: str, on_cpus: str) -> None:
    def job(
        words: Annotated[
            list[str] | None, typer.Argument(metavar="[RECIPE] [KEY=VALUE]...")
        ] = None,
        data: Annotated[
            str | None, typer.Option(metavar="URI", help="By default, simulated.")
        ] = None,
        out: Annotated[str | None, typer.Option(metavar="URI", help="The run's folder.")] = None,
        dry_run: command.DryRunFlag = False,
        as_json: JsonFlag = False,
    ) -> None:
        overrides = list(words or ())
        recipe = overrides.pop(0) if overrides and "=" not in overrides[0] else None
        with ExitStack() as cleanup:
            if data is None:
                from sarforge_platform.demo import simulated_shards

                out = out or f"runs/trial-{time.strftime('%Y%m%d-%H%M%S')}"
                data, recipe = (
                    simulated_shards(out, cleanup if dry_run else None),
                    recipe or on_cpus,
                )
                overrides.insert(0, f"train.steps={_TRIAL_STEPS}")
            elif out is None:
                raise ConfigError("--out is missing. Name a folder or an s3:// URI for the run.")
            elif recipe is None:
                recipe = on_gpus if _has_gpus(overrides, cleanup) else on_cpus
                print(f"Using the recipe {recipe}.", file=sys.stderr)
            command.pretrain(recipe, data, out, overrides, dry_run, as_json)

    app = plain_app()
    app.command(help=f"Train RECIPE: by default {on_gpus} on GPUs and {on_cpus} without.")(job)
    run(app)

"""What the scripts in jobs/ run: the commands of `sarforge`, with fewer arguments required."""

import os
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Annotated

import typer

from sarforge import storage
from sarforge.errors import ConfigError
from sarforge_platform.cli import pretrain as pretraining
from sarforge_platform.cli import sweep as sweeping
from sarforge_platform.cli.main import main, plain_app, run
from sarforge_platform.cli.output import JsonFlag

Words = Annotated[list[str] | None, typer.Argument(metavar="[RECIPE] [KEY=VALUE]...")]
OptionalData = Annotated[str | None, typer.Option(metavar="URI", help="By default, simulated.")]
OptionalOut = Annotated[str | None, typer.Option(metavar="URI", help="The run's folder.")]
_TRIAL_STEPS = 100


def forward(*words: str) -> None:
    """Run the command that starts with `words`, and goes on with the script's arguments."""
    main([*words, *sys.argv[1:]])


def infer() -> None:
    """Run `predict`, unless the first argument is `despeckle` or `embed`."""
    is_named = sys.argv[1:2] in (["predict"], ["despeckle"], ["embed"])
    forward(*([] if is_named else ["predict"]))


def _has_gpus(overrides: list[str], cleanup: ExitStack) -> bool:
    from sarforge.core.settings import flatten, parse_overrides
    from sarforge_platform.ray.cluster import connect, has_gpus

    if (asked := flatten(parse_overrides(overrides)).get("cluster.gpus")) is not None:
        return bool(asked)
    if not os.environ.get("RAY_ADDRESS"):
        import torch

        return torch.cuda.is_available()
    cleanup.enter_context(connect(ray_data=False))
    return has_gpus()


def _recipe_and_overrides(
    words: list[str] | None, on_gpus: str, on_cpus: str, cleanup: ExitStack, advice: str = ""
) -> tuple[str, list[str]]:
    words = words or []
    if words and "=" not in words[0]:
        return words[0], words[1:]
    recipe = on_gpus if on_gpus != on_cpus and _has_gpus(words, cleanup) else on_cpus
    print(f"Using the recipe {recipe}. {advice}".strip(), file=sys.stderr)
    return recipe, words


def _run(job: Callable[..., None], summary: str) -> None:
    app = plain_app()
    app.command(help=summary)(job)
    run(app)


def pretrain(on_gpus: str, on_cpus: str, advice: str = "") -> None:
    """Run a training job. Without a RECIPE it takes one of the two, and prints `advice`."""

    def job(
        words: Words = None,
        data: OptionalData = None,
        out: OptionalOut = None,
        dry_run: pretraining.DryRunFlag = False,
        as_json: JsonFlag = False,
    ) -> None:
        if data is not None and out is None:
            raise ConfigError("--out is missing. Name a folder or an s3:// URI for the run.")
        out = out or storage.absolute(f"runs/trial-{time.strftime('%Y%m%d-%H%M%S')}")
        with ExitStack() as cleanup:
            large = on_cpus if data is None else on_gpus
            recipe, overrides = _recipe_and_overrides(words, large, on_cpus, cleanup, advice)
            if data is None:
                from sarforge_platform.demo import simulated_shards

                root = cleanup.enter_context(tempfile.TemporaryDirectory()) if dry_run else out
                data = simulated_shards(storage.join(root, "shards"))
                overrides.insert(0, f"train.steps={_TRIAL_STEPS}")
            pretraining.pretrain(recipe, data, out, overrides, dry_run, as_json)

    _run(job, f"Train RECIPE: by default {on_gpus} on GPUs, and {on_cpus} without.")


def sweep(on_gpus: str, on_cpus: str) -> None:
    def job(
        data: pretraining.DataOption,
        out: sweeping.OutOption,
        words: Words = None,
        validation: sweeping.ValidationOption = None,
        dry_run: pretraining.DryRunFlag = False,
        as_json: JsonFlag = False,
    ) -> None:
        with ExitStack() as cleanup:
            recipe, overrides = _recipe_and_overrides(words, on_gpus, on_cpus, cleanup)
            sweeping.sweep(recipe, data, out, overrides, validation, dry_run, as_json)

    _run(job, f"Sweep RECIPE: by default {on_gpus} on GPUs, and {on_cpus} without.")

"""`sarforge adapt`: a model of a team's own, from a checkpoint and its labels."""

from typing import TYPE_CHECKING, Annotated

import typer

from sarforge import storage
from sarforge_platform.cli import evaluate as flags
from sarforge_platform.cli.evaluate import option
from sarforge_platform.cli.output import (
    AttributeOption,
    BackgroundOption,
    JsonFlag,
    LevelOption,
    emit,
    table,
)
from sarforge_platform.cli.read_flags import with_read_flags

if TYPE_CHECKING:
    from sarforge.io import ReadOptions
    from sarforge_eval.adapt import Adaptation

_SHOWN_SCENES = 10


def _text(done: "Adaptation", out: str, report: str) -> str:
    from sarforge_eval.adapt import summary
    from sarforge_eval.tables import describe

    result = done.result
    lines = [describe(result), "", table(*summary.score_table(result)), ""]
    header, rows = summary.scene_table(result, _SHOWN_SCENES)
    if rows:
        more = len(result.details["scenes"]) - len(rows)
        lines += [table(header, rows), *[f"and {more:,} better scenes"] * bool(more), ""]
    return "\n".join(
        [
            *lines,
            *summary.remarks(result),
            f"Audit: {result.audit.verdict}. {result.audit.reason}",
            f"The saved {done.head} head is fitted on {done.labels}.",
            *([f"Classes: {', '.join(result.classes)}"] if result.classes else []),
            f"Saved in {out}, for `sarforge predict --model`. Report: {report}",
        ]
    )


@with_read_flags
def adapt(
    model: flags.Model,
    data: Annotated[str, option("PATH", "Chips by class, or scenes with masks, heights or boxes.")],
    out: Annotated[str, option("URI", "A new folder for the adapted checkpoint.")],
    more: flags.More = None,
    task: Annotated[
        str | None, option("TASK", "chips, masks, heights or boxes. [default: by the layout]")
    ] = None,
    head: Annotated[
        str | None,
        option(
            "NAME",
            "auto (default), decoder, linear, quadtree. Chips: linear (default), auto, knn.",
        ),
    ] = None,
    finetune: Annotated[bool, typer.Option("--finetune", help="Train the backbone too.")] = False,
    labels: flags.Labels = None,
    classes: flags.Classes = None,
    attribute: AttributeOption = None,
    background: BackgroundOption = None,
    unlabelled: flags.Unlabelled = None,
    split: flags.Split = None,
    protocol: flags.Protocol = None,
    crop: flags.Crop = None,
    shots: Annotated[str | None, option("N", "Learn from only this many chips a class.")] = None,
    k: Annotated[str | None, typer.Option("--k", metavar="K", help="Neighbours that vote.")] = None,
    join: Annotated[
        str | None,
        option("HOW", "Of a chip's bands: mean or concat. [default: mean for polarisations]"),
    ] = None,
    controls: flags.Controls = None,
    sensor: flags.Sensor = None,
    level: LevelOption = None,
    *,
    read: "ReadOptions",
    as_json: JsonFlag = False,
) -> None:
    """Fit a head to your labels, score it, and save it as a model for `predict`."""
    settings = flags.settings_of(locals(), but=("model", "out", "as_json"))
    from sarforge_eval.adapt import adapt as adapt_model
    from sarforge_eval.report import REPORT
    from sarforge_platform.cpu import keep_freed_memory

    keep_freed_memory()
    done, shown = adapt_model(model, out=out, **settings), storage.redact(out)
    summary = {"out": shown, "task": done.task, "head": done.head, "fitted_on": done.labels}
    summary["report"] = storage.redact(storage.join(out, REPORT))
    text = _text(done, shown, summary["report"])
    emit(done.result.model_dump(exclude={"panels"}) | summary, text, as_json)

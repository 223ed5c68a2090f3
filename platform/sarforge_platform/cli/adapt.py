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

_SHOWN = {
    "chips": ("top1", "f1_macro"),
    "masks": ("f1", "iou", "accuracy"),
    "heights": ("log_rmse", "rmse"),
}


def _text(done: "Adaptation", out: str) -> str:
    from sarforge_eval.tables import describe, number, side_by_side

    result, metrics = done.result, _SHOWN[done.task]
    named = side_by_side([result])
    rows = [[name, *(number(metric, row.get(metric)) for metric in metrics)] for name, row in named]
    lines = [describe(result), "", table(["held out", *metrics], rows), ""]
    if done.task == "masks" and len(result.classes) == 2:
        lines.append(f"f1 and iou are those of the class '{result.classes[1]}'.")
    sign = -1 if done.task == "heights" else 1
    saved = [row for _, row in named if row["features"] == "model"][-1]
    best_name, best = max(named, key=lambda pair: sign * pair[1][metrics[0]])
    if number(metrics[0], best[metrics[0]]) != number(metrics[0], saved[metrics[0]]):
        lines.append(f"'{best_name}' scores better than the head that is saved.")
    return "\n".join(
        [
            *lines,
            f"Audit: {result.audit.verdict}. {result.audit.reason}",
            f"The saved {done.head} head is fitted on {done.labels}.",
            *([f"Classes: {', '.join(result.classes)}"] if result.classes else []),
            f"Saved in {out}, for `sarforge predict --model`.",
        ]
    )


@with_read_flags
def adapt(
    model: flags.Model,
    data: Annotated[str, option("PATH", "Chips in class folders or a CSV, or labelled scenes.")],
    out: Annotated[str, option("URI", "A new folder for the adapted checkpoint.")],
    more: flags.More = None,
    task: Annotated[
        str | None, option("TASK", "chips, masks or heights. [default: by the data's layout]")
    ] = None,
    head: Annotated[
        str | None,
        option("NAME", "Chips: linear (default) or knn. Else decoder (default), linear, quadtree."),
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

    done, shown = adapt_model(model, out=out, **settings), storage.redact(out)
    summary = {"out": shown, "task": done.task, "head": done.head, "fitted_on": done.labels}
    emit(done.result.model_dump(exclude={"panels"}) | summary, _text(done, shown), as_json)

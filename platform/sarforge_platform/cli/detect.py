"""`sarforge eval detect`."""

from typing import TYPE_CHECKING, Annotated

import typer

from sarforge_platform.cli import evaluate as flags
from sarforge_platform.cli.evaluate import app, option
from sarforge_platform.cli.output import JsonFlag, LevelOption
from sarforge_platform.cli.read_flags import with_read_flags
from sarforge_platform.cpu import keep_freed_memory

if TYPE_CHECKING:
    from sarforge.io import ReadOptions


@app.command()
@with_read_flags
def detect(
    model: flags.Model,
    data: Annotated[str, option("PATH", "Images with COCO, VOC, YOLO, DOTA or GIS boxes.")],
    more: flags.More = None,
    labels: flags.Labels = None,
    classes: Annotated[str | None, option("A,B", "The names of the classes, in order.")] = None,
    attribute: Annotated[str | None, option("NAME", "Of shapes: holds the class.")] = None,
    shots: Annotated[list[str] | None, option("N,N", "Labelled images, or all.")] = None,
    finetune: Annotated[bool, typer.Option("--finetune", help="Train the backbone too.")] = False,
    subset: Annotated[str | None, option("FILE", "Names of test images to score apart.")] = None,
    draws: flags.Draws = None,
    controls: flags.Controls = None,
    sensor: flags.Sensor = None,
    level: LevelOption = None,
    *,
    read: "ReadOptions",
    out: flags.Out = None,
    as_json: JsonFlag = False,
) -> None:
    """Detection from a few images with labelled boxes."""
    keep_freed_memory()
    flags._run("detect", locals())

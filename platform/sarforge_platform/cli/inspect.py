"""`sarforge inspect`: what a scene, a folder of scenes, a shard set or a model holds."""

from typing import TYPE_CHECKING, Annotated

import typer

from sarforge.errors import DataError
from sarforge_platform.cli.output import JsonFlag, emit
from sarforge_platform.cli.read_flags import with_read_flags

if TYPE_CHECKING:
    from sarforge.io import ReadOptions


@with_read_flags
def inspect(
    paths: Annotated[
        list[str], typer.Argument(metavar="PATH...", help="Files, folders, URIs or model names.")
    ],
    verify: Annotated[
        bool,
        typer.Option("--verify", help="Read every pixel, shard or weight, and test checksums."),
    ] = False,
    *,
    read: "ReadOptions",
    as_json: JsonFlag = False,
) -> None:
    """Describe scenes, a shard set or a model."""
    from sarforge_platform.cli.inspection import describe

    reports = [describe(path, read, verify) for path in paths]
    results = [report.facts | {"problems": report.problems} for report in reports]
    if text := "\n\n".join(report.text for report in reports if report.text) or as_json:
        emit({"results": results}, str(text), as_json)
    if problems := [problem for report in reports for problem in report.problems]:
        count = [f"{len(problems)} problems."] if len(problems) > 1 else []
        raise DataError("\n".join(count + problems))

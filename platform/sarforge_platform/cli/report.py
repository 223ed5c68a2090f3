"""`sarforge report`: one HTML page on runs and their evaluation."""

from typing import Annotated

import typer

from sarforge_platform.cli.output import JsonFlag, emit


def report(
    runs: Annotated[
        list[str], typer.Argument(metavar="RUN...", help="Runs, or folders of evaluation results.")
    ],
    out: Annotated[
        str | None, typer.Option(metavar="URI", help="By default report.html in the first RUN.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Make a self-contained HTML report that works offline."""
    from sarforge import storage
    from sarforge_eval.report import write_report

    page = storage.redact(write_report(runs, out))
    emit({"report": page}, page, as_json)

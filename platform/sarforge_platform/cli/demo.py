"""`sarforge demo`."""

from typing import Annotated

import typer

from sarforge_platform.cli.output import JsonFlag, emit, table


def demo(
    out: Annotated[
        str, typer.Option(metavar="URI", help="Where all of it goes.")
    ] = "sarforge-demo",
    as_json: JsonFlag = False,
) -> None:
    """Simulate, ingest, pretrain, evaluate and report, on this machine."""
    from sarforge_eval.tables import main_table
    from sarforge_platform.demo import run_demo

    outcome = run_demo(out)
    assert outcome.few_pixels is not None
    text = (
        "\nTop-1 % of k-NN on simulated vehicles. 'random' is the same network, untrained.\n"
        f"{table(*main_table([outcome.few_shot]))}\n\n"
        "Mean F1 of the simulated city's land cover, from a few labelled pixels a class.\n"
        f"{table(*main_table([outcome.few_pixels]))}\n\nReport: {outcome.report}"
    )
    results = outcome.few_shot.model_dump(mode="json")["results"]
    emit({"runs": outcome.runs, "results": results, "report": outcome.report}, text, as_json)

"""A sweep: its ranking, the score against each searched key, and F1 against height error."""

from collections.abc import Iterator, Sequence

from matplotlib.axes import Axes

from sarforge import storage
from sarforge_eval.ranking import RANKING, Ranking, Trial, read_ranking
from sarforge_eval.report import charts
from sarforge_eval.report.blocks import Block, Chart, Section, Table
from sarforge_eval.report.inputs import Inputs

_COLOURS = {"best": "#e2622b", "finished": "#2a6fdb", "stopped early": "#a9b1bd"}
_LOG_SCALE_FROM_RATIO = 8


def sections(inputs: Inputs) -> list[Section]:
    """One for each folder that holds a sweep."""
    found = []
    for folder in inputs.folders:
        if storage.exists(storage.join(folder, RANKING)):
            ranking = read_ranking(folder)
            summary = (
                f"{len(ranking.trials)} trials, ranked by {ranking.objective} on validation data. "
                f"Early stopping saved {ranking.share_saved:.0%} of the steps. "
                "A stopped trial shows its score when it was stopped."
            )
            blocks = [*_charts(ranking), Table("Trials", *ranking.table())]
            found.append(Section(f"Sweep: {folder.rpartition('/')[2]}", summary, blocks))
    return found


def _charts(ranking: Ranking) -> Iterator[Block]:
    trials = [t for t in reversed(ranking.trials) if t.status in ("finished", "stopped")]
    if not trials:
        return
    colours = [_COLOURS[_standing(trial, ranking)] for trial in trials]
    scores = [trial.score(ranking.objective) for trial in trials]
    for key in trials[0].values:
        values = [trial.values[key] for trial in trials]
        yield _points(
            f"{ranking.objective} against {key}", values, scores, colours, ranking.objective
        )
    if all({"f1", "log_rmse"} <= trial.probes[-1].keys() for trial in trials):
        errors, f1 = ([trial.score(name) for trial in trials] for name in ("log_rmse", "f1"))
        yield _points("F1 against height error (logRMSE)", errors, f1, colours, "f1")


def _standing(trial: Trial, ranking: Ranking) -> str:
    if trial is ranking.best:
        return "best"
    return "finished" if trial.status == "finished" else "stopped early"


def _points(title: str, x: Sequence, y: Sequence, colours: Sequence[str], y_label: str) -> Chart:
    is_numeric = all(type(value) in (int, float) for value in x)

    def draw(axes: Axes) -> None:
        places = x if is_numeric else [str(value) for value in x]
        axes.scatter(places, y, c=colours, s=40, linewidths=0)
        axes.set_ylabel(y_label)
        if is_numeric and 0 < min(x) * _LOG_SCALE_FROM_RATIO < max(x):
            axes.set_xscale("log")
            # The usual labels are mathtext, which is off so that users' names stay text.
            axes.xaxis.set_major_formatter("{x:g}")
            axes.xaxis.set_minor_formatter("")

    return Chart(title, charts.chart(draw, 6), columns=6, legend=_COLOURS)

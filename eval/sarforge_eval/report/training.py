"""How each run trained: its curves, its collapse diagnostics, and the views that it saw."""

import io
import math
import zipfile
from collections.abc import Iterator

import numpy as np

from sarforge import storage
from sarforge.errors import DataError
from sarforge_eval import pictures
from sarforge_eval.report import charts
from sarforge_eval.report.blocks import Block, Chart, Pictures, Section, data_uri
from sarforge_eval.report.inputs import Inputs, Run

_NOTES = {
    "prototype_use": "Near 0, every image takes the same prototype: collapse.",
    "effective_rank": "Near 1, the features lie on a line: collapse.",
}
_HOUSEKEEPING = ("learning_rate", "gradient_norm", "samples_per_s", "data_wait_share")


def sections(inputs: Inputs) -> list[Section]:
    """One for each run that has curves or views."""
    found = []
    for run in inputs.runs:
        if blocks := [*_curves(run, inputs.colours[run.name]), *_views(run)]:
            found.append(Section(f"Training: {run.name}", "", blocks))
    return found


def _curves(run: Run, colour: str) -> Iterator[Block]:
    series: dict[str, dict[float, float]] = {}
    for record in run.records:
        for name, value in record.items():
            if name != "step" and isinstance(value, int | float) and math.isfinite(value):
                series.setdefault(name, {})[record["step"]] = value
    terms = [name for name in series if name.startswith("loss/")]
    if len(terms) == 1 and series[terms[0]] == series.get("loss"):
        del series[terms[0]]

    def importance(name: str) -> tuple[bool, ...]:
        return (
            name != "loss",
            not name.startswith("probe/"),
            name not in _NOTES,
            name in _HOUSEKEEPING,
        )

    for name in sorted(series, key=importance):
        line = charts.Line(list(series[name]), list(series[name].values()), colour)
        title = name.replace("_", " ").replace("/", ": ")
        yield Chart(title, charts.step_curves([line], 3), columns=3, note=_NOTES.get(name, ""))


def _views(run: Run) -> Iterator[Block]:
    uri = storage.join(run.folder, "previews.npz")
    if not storage.exists(uri):
        return
    try:
        views = dict(np.load(io.BytesIO(storage.read_bytes(uri))))
    except (ValueError, EOFError, zipfile.BadZipFile):
        raise DataError(
            f"{storage.redact(uri)}: damaged. Delete it to report without it."
        ) from None
    # One stretch for all views, so that a shift in level shows.
    low, high = np.nanpercentile(np.concatenate([v.ravel() for v in views.values()]), [2, 99.8])
    rows = [
        [
            (name.replace("_", " ") if index == 0 else "", data_uri(pictures.png(picture)))
            for index, picture in enumerate(pictures.shaded(view, low, high, "gray"))
        ]
        for name, view in views.items()
    ]
    yield Pictures(
        "What the network saw", rows, small=True, note="Each column is one training sample."
    )

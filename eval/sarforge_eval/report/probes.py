"""A section for each probe, with its models side by side."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sarforge import storage
from sarforge_eval import tables
from sarforge_eval.pictures import class_colour
from sarforge_eval.report import charts
from sarforge_eval.report.blocks import (
    Block,
    Cell,
    Chart,
    Matrix,
    Pictures,
    Section,
    Table,
    data_uri,
)
from sarforge_eval.report.inputs import Inputs, Saved
from sarforge_eval.report.overview import audit_badge, headline
from sarforge_eval.results import SAMPLE, Result, Row

_CONTROL_COLOURS = ("#1d2633", "#8794a6", "#b99a6b", "#5f8f96", "#b98fb0", "#8fa35f", "#c3cad4")
_MAX_MATRIX_CLASSES = 30
_COUNTED = {"shots": "labels a class", "images": "labelled images"}


def sections(inputs: Inputs) -> list[Section]:
    """One for each probe."""
    return [_section(probe, inputs.colours) for probe in inputs.probes]


def _section(probe: Sequence[Saved], colours: Mapping[str, str]) -> Section:
    results = [saved.result for saved in probe]
    first, rows = results[0], tables.side_by_side(results)
    has_curve = first.metric and len({tables.budget(row) for _, row in rows} - {None}) > 1
    maps = [_feature_map(s) for s in probe if storage.exists(storage.join(s.folder, SAMPLE))]
    blocks: list[Block] = []
    if has_curve:
        blocks.append(_curves(results, colours, {1: 8, 2: 4}.get(len(maps), 5)))
    if len(maps) <= 2:
        blocks, maps = blocks + maps, []
    width = 7 if blocks and blocks[-1].columns == 5 else 12
    blocks.append(
        Table("Scores", *tables.main_table(results), columns=width, folded=first.metric is None)
    )
    if (differences := tables.difference_table(results))[1]:
        blocks.append(Table("Differences from the controls", *differences, folded=True))
    blocks += [*maps, *(_panels(saved) for saved in probe if saved.result.panels)]
    if 0 < len(first.classes) <= _MAX_MATRIX_CLASSES and "confusion" in headline(first):
        blocks += [confusion_block(result) for result in results]
    if first.classes:
        blocks.append(_per_class(results))
    if tables.full_table(rows) != tables.main_table(results):
        blocks.append(Table("Every metric", *tables.full_table(rows), folded=True))
    audits: list[list[str | Cell]] = [
        [r.model, audit_badge(r.audit), r.audit.reason] for r in results
    ]
    blocks.append(Table("Leakage audit", ["Model", "Verdict", "Why"], audits, folded=True))
    badges = [audit_badge(result.audit, result.model) for result in results]
    return Section(first.name, tables.describe(first), blocks, badges)


def _curves(results: Sequence[Result], colours: Mapping[str, str], columns: int) -> Chart:
    first, metric = results[0], str(results[0].metric)
    series: dict[str, list[Row]] = {}
    for name, row in tables.side_by_side(results):
        series.setdefault(name, []).append(row)
    budgets = {tables.budget(row) for rows in series.values() for row in rows} - {None}

    def place(budget: Any) -> float:
        return first.details["labelled_chips"] / len(first.classes) if budget == "all" else budget

    counted = next((key for key in _COUNTED if key in first.results[0]), None)
    ticks = {place(b): str(b) if counted else f"{100 * b:g}%" for b in budgets}
    owners = {tables.series_name(row, r.model): r.model for r in results for row in r.results}
    lines, legend = [], {}
    used: list[str | None] = []
    for name, rows in series.items():
        is_control = rows[0]["features"] != "model"
        owner = None if is_control else owners[name]
        earlier = used.count(owner)
        used.append(owner)
        if owner is None:
            legend[name] = _CONTROL_COLOURS[earlier % len(_CONTROL_COLOURS)]
        else:
            legend[name] = _paler(colours[owner], 0.55**earlier)
        # A model's own head takes no labels here, so it is a level line.
        points = [
            (place(b), r)
            for r in rows
            for b in ([tables.budget(r)] if tables.budget(r) else budgets)
        ]
        points.sort(key=lambda point: point[0])
        x, y, spread = zip(*((at, row[metric], row["std"]) for at, row in points), strict=True)
        lines.append(charts.Line(x, y, legend[name], spread, is_control))
    x_label = _COUNTED[counted] if counted else "share of the labels"
    image = charts.label_curves(
        lines, ticks, x_label, "top-1 %" if metric == "top1" else metric, columns
    )
    note = "Dashed lines are controls. Bars are ± one standard deviation over draws."
    return Chart("Score against labels", image, columns=columns, legend=legend, note=note)


def _paler(colour: str, strength: float) -> str:
    return "#" + bytes(round(255 - strength * (255 - v)) for v in bytes.fromhex(colour[1:])).hex()


def _class_legend(result: Result) -> dict[str, str]:
    return {name: class_colour(index) for index, name in enumerate(result.classes)}


def _feature_map(saved: Saved) -> Block:
    from safetensors.numpy import load
    from sklearn.manifold import TSNE

    sample = load(saved.read(SAMPLE))
    features = sample["features"]
    tsne = TSNE(perplexity=min(30, len(features) / 4), max_iter=500, init="random", random_state=0)
    centred = features - features.mean(0)
    points = tsne.fit_transform(centred / (centred.std() or 1))
    image = charts.scatter(points, [class_colour(label) for label in sample["labels"]], 4)
    title, note = f"t-SNE: {saved.result.model}", f"Frozen features of {len(points)} test chips."
    return Chart(title, image, columns=4, legend=_class_legend(saved.result), note=note)


def confusion_block(result: Result) -> Matrix:
    """The headline row's confusion, as shares of each true class."""
    row = headline(result)
    counts = np.array(row["confusion"])
    shares = counts / np.maximum(counts.sum(1, keepdims=True), 1)
    return Matrix(
        f"Confusion: {tables.series_name(row, result.model)}",
        result.classes,
        shares.tolist(),
        columns=6 if len(counts) <= 12 else 12,
        note=f"Per cent of each true class (rows); {tables.budget_name(row)}.",
    )


def _per_class(results: Sequence[Result]) -> Table:
    scores = {
        f"{result.model} {name}": values
        for result in results
        for name, values in headline(result)["per_class"].items()
    }
    rows = [
        [
            name,
            *(
                "–" if values[index] is None else f"{values[index]:.3f}"
                for values in scores.values()
            ),
        ]
        for index, name in enumerate(results[0].classes)
    ]
    return Table("Scores for each class", ["Class", *scores], rows, folded=True)


def _panels(saved: Saved) -> Pictures:
    rows: dict[int, list[tuple[str, str]]] = {}
    for panel in saved.result.panels:
        rows.setdefault(panel.row, []).append((panel.title, data_uri(saved.read(panel.file))))
    columns = 6 if max(map(len, rows.values())) <= 4 else 12
    legend = saved.result.details.get("legend") or _class_legend(saved.result)
    return Pictures(saved.result.model, list(rows.values()), legend=legend, columns=columns)

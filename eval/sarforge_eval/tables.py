"""A result as a table of text, for the terminal, Markdown and the report alike."""

from collections.abc import Sequence
from typing import Any

from sarforge_eval.results import SETTING_KEYS, Result, Row

Table = tuple[list[str], list[list[str]]]
"""The header, and the rows."""
_NOT_SHOWN = ("std", "draws", "confusion", "per_class", "by_draw", "difference", "difference_std")


def number(name: str, value: Any) -> str:
    """A score with the digits that suit its metric, or a dash if there is none."""
    if value is None or value != value:
        return "–"
    if not isinstance(value, float):
        return str(value)
    return (
        f"{value:.1f}"
        if name.startswith(("top1", "ap50", "ap75")) or name in ("looks", "psnr_db")
        else f"{value:.3f}"
    )


def score_text(row: Row, metric: str) -> str:
    """A row's score, with its spread if it has several draws."""
    spread = f" ± {number(metric, row['std'])}" if row.get("draws", 1) > 1 else ""
    return number(metric, row.get(metric)) + spread


def series_name(row: Row, model: str = "model") -> str:
    """What a row scores, whatever its number of labels."""
    name = model if row["features"] == "model" else row["features"]
    k = f", k={row['k']}" if (row.get("k") or 1) > 1 else ""
    return name + (f", {row['head']} head" if row.get("head") else "") + k


def budget(row: Row) -> Any:
    """Labels a class, labelled images, or share of the labels; None where none applies."""
    return row.get("shots", row.get("images", row.get("fraction")))


def budget_name(row: Row) -> str:
    """The labels that a row had, in words."""
    if "shots" in row:
        return f"{row['shots']} label{'s' * (row['shots'] != 1)}"
    if "images" in row:
        return f"{row['images']} image{'s' * (row['images'] != 1)}"
    return f"{100 * row['fraction']:g}% of labels" if row.get("fraction") else "as trained"


def curve_table(rows: Sequence[tuple[str, Row]], metric: str) -> Table:
    """One line for each name, and one column for each number of labels."""
    columns = list(dict.fromkeys(budget_name(row) for _, row in rows))
    lines: dict[str, dict[str, str]] = {}
    for name, row in rows:
        lines.setdefault(name, {})[budget_name(row)] = score_text(row, metric)
    return [metric, *columns], [[n, *(c.get(k, "") for k in columns)] for n, c in lines.items()]


def full_table(rows: Sequence[tuple[str, Row]]) -> Table:
    """Every metric of every row."""
    keys = dict.fromkeys(key for _, row in rows for key in row)
    named = ("features", *SETTING_KEYS)
    metrics = [key for key in keys if key not in (*_NOT_SHOWN, *named)]
    has_budget = bool(keys.keys() & {"shots", "images", "fraction"})
    lines = [
        [
            name,
            *([budget_name(row)] if has_budget else []),
            *(number(m, row.get(m)) for m in metrics),
        ]
        for name, row in rows
    ]
    return ["", *["labels"] * has_budget, *metrics], lines


def side_by_side(results: Sequence[Result]) -> list[tuple[str, Row]]:
    """The named rows of one probe on several models: the models, and then each control once."""
    several = len(results) > 1
    models, controls = [], {}
    for result in results:
        for row in result.results:
            if row["features"] == "model":
                models.append((series_name(row, result.model), row))
                continue
            is_own = several and row["features"] in ("random", "clutter")
            name = series_name(row) + f" ({result.model})" * is_own
            controls[name, budget(row)] = (name, row)
    kinds = list(dict.fromkeys(row["features"] for _, row in controls.values()))
    return models + sorted(controls.values(), key=lambda named: kinds.index(named[1]["features"]))


def main_table(results: Sequence[Result]) -> Table:
    """The results of one probe on several models, side by side."""
    rows, metric = side_by_side(results), results[0].metric
    if metric and any(budget(row) or row.get("head") for _, row in rows):
        return curve_table(rows, metric)
    return full_table(rows)


def signed(metric: str, value: float) -> str:
    """`number`, always with its sign."""
    return "+" * (value >= 0) + number(metric, value).replace("-", "−")


def difference_table(results: Sequence[Result]) -> Table:
    """Each model less each of its controls, paired by draw. It has no rows if nothing is paired."""
    metric, lines = str(results[0].metric), {}
    for result in results:
        for row in filter(lambda row: "difference" in row, result.results):
            spread = f" ± {number(metric, row['difference_std'])}" * (row["draws"] > 1)
            name = f"{result.model} − {series_name(row)}"
            lines[name, budget_name(row)] = signed(metric, row["difference"]) + spread
    names, columns = (list(dict.fromkeys(key[axis] for key in lines)) for axis in (0, 1))
    return ["paired", *columns], [[n, *(lines.get((n, c), "") for c in columns)] for n in names]


def describe(result: Result) -> str:
    """The protocol in one line."""
    parts = [f"{result.probe}, protocol {result.protocol}"]
    parts += [f"{result.crop}×{result.crop} centre crop"] * bool(result.crop)
    parts += [f"{len(result.classes)} classes"] * bool(result.classes)
    counts = ((k, v) for k, v in result.details.items() if isinstance(v, int))
    parts += [f"{key.replace('_', ' ')}: {value:,}" for key, value in counts]
    return "; ".join(parts + [f"level: {v:.4g}" for k, v in result.details.items() if k == "level"])


def card_entry(result: Result) -> dict[str, Any]:
    """What a model card shows: all but confusion matrices and scores by class."""
    rows = [{k: v for k, v in r.items() if not isinstance(v, list | dict)} for r in result.results]
    return {
        "name": result.name,
        "protocol": describe(result),
        "audit": f"{result.audit.verdict}. {result.audit.reason}",
        "results": rows,
    }

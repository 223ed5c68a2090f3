"""The first screen: each model's headline scores against its best control, and what it is."""

from sarforge_eval.audit import Audit
from sarforge_eval.metrics import higher_is_better
from sarforge_eval.report.blocks import Block, Cell, Section, Table
from sarforge_eval.report.inputs import Inputs, Run
from sarforge_eval.results import Result, Row, paired_difference
from sarforge_eval.tables import budget, budget_name, number, score_text, series_name, signed

_TONES = {"cross-sensor": "good", "in-domain": "plain", "test data seen in pretraining": "bad"}
_HEADLINE_SHOTS = 10


def audit_badge(audit: Audit, detail: str = "") -> Cell:
    """The audit's verdict, in its tone."""
    return Cell(audit.verdict, detail, _TONES.get(audit.verdict, "warn"))


def headline(result: Result) -> Row:
    """The model's row at 10 labels a class, or else at the most labels, for its last head.

    The choice does not depend on the scores.
    """
    own = [row for row in result.results if row["features"] == "model"]
    return next((row for row in own if row.get("shots") == _HEADLINE_SHOTS), own[-1])


def _score_line(result: Result, metric: str) -> list[str | Cell]:
    row, sign = headline(result), 1 if higher_is_better(metric) else -1
    controls = [r for r in result.results if r["features"] != "model" and metric in r]
    controls = [r for r in controls if budget(row) in (None, budget(r))]
    against: list[str | Cell] = ["–", "–"]
    if controls:
        best = max(controls, key=lambda control: sign * control[metric])
        gain = row[metric] - best[metric]
        # One seed of a trained head has no known spread. Despeckling has no draws at all.
        spread = max(row.get("std", 0), best.get("std", 0))
        if paired := paired_difference(row, best):
            spread = paired[1]
        spread_text = f" ± {number(metric, spread)}" if paired and row["draws"] > 1 else ""
        is_clear = row.get("draws") != 1 and abs(gain) > spread
        tone = ("good" if sign * gain > 0 else "bad") if is_clear else "plain"
        against = [
            Cell(score_text(best, metric), series_name(best)),
            Cell(signed(metric, gain) + spread_text, tone=tone),
        ]
    setting = f", {budget_name(row)}" if budget(row) else ""
    return [
        Cell(result.name, f"{metric} {'↑' if sign > 0 else '↓'}{setting}"),
        series_name(row, result.model),
        score_text(row, metric),
        *against,
        audit_badge(result.audit),
    ]


def _model_line(run: Run) -> list[str | Cell]:
    if run.info is None:
        steps = max((record["step"] for record in run.records), default=0)
        return [run.name, Cell("unfinished", tone="warn"), "", f"{steps:,}", ""]
    sensors = dict.fromkeys(name for data in run.info.data for name in data.sensors)
    samples = sum(data.samples for data in run.info.data)
    data = Cell(f"{samples:,} samples", ", ".join(sensors))
    return [run.name, run.info.method, str(run.info.network["name"]), f"{run.info.steps:,}", data]


def sections(inputs: Inputs) -> list[Section]:
    """The overview of all models."""
    blocks: list[Block] = []
    results = [saved.result for probe in inputs.probes for saved in probe]
    if lines := [_score_line(result, result.metric) for result in results if result.metric]:
        header = ["Probe", "Model", "Score", "Best control", "Difference", "Leakage audit"]
        note = "A difference is coloured only if it exceeds the spread over several draws."
        blocks.append(Table("Does pretraining help?", header, lines, note=note))
    if inputs.runs:
        header = ["Run", "Method", "Network", "Steps", "Pretraining data"]
        blocks.append(Table("Models", header, [_model_line(run) for run in inputs.runs]))
    return [Section("Overview", "", blocks)] if blocks else []

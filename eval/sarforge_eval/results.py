"""The result of one probe on one model, and its files (see docs/evaluation.md)."""

import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pydantic import BaseModel, Field

from sarforge import storage
from sarforge.core.records import parse_record
from sarforge.core.text import csv_cell
from sarforge.errors import DataError
from sarforge.version import VERSION
from sarforge_eval.audit import Audit

FORMAT_VERSION = 1
RESULT, SAMPLE = "result.json", "sample.safetensors"
Row = dict[str, Any]
SETTING_KEYS = ("head", "shots", "k", "fraction", "images")
"""The keys of a row that say how it was fitted, and are no scores."""


class Panel(BaseModel):
    """A picture in the result's folder. Panels of one `row` stand side by side in the report."""

    file: str = Field(pattern=r"^[\w-]+\.png$")
    title: str
    row: int = 0


class Result(BaseModel):
    """The content of result.json."""

    format_version: int = FORMAT_VERSION
    probe: str = ""
    name: str = ""
    """Of the probe within its suite."""
    model: str = ""
    model_digest: str = ""
    settings: dict[str, Any] = {}
    protocol: str = ""
    crop: int | None = None
    classes: tuple[str, ...] = ()
    metric: str | None = None
    """The headline among each row's metrics. A row's `std` is its spread over the draws."""
    audit: Audit
    results: list[Row]
    """`features` is "model" or the name of a control."""
    details: dict[str, Any] = {}
    panels: list[Panel] = []
    code_version: str = VERSION


@dataclass(frozen=True, eq=False)
class Outcome:
    """A result, and the pictures and other files that go beside it."""

    result: Result
    files: Mapping[str, bytes] = field(default_factory=dict)


def summarise(draws: Sequence[Mapping[str, float]], metric: str) -> Row:
    """The mean of each score over the draws, and the standard deviation of `metric`."""
    means = {name: float(np.mean([draw[name] for draw in draws])) for name in draws[0]}
    spread = float(np.std([draw[metric] for draw in draws], ddof=1)) if len(draws) > 1 else 0.0
    each = [float(draw[metric]) for draw in draws]
    return {metric: means[metric], "std": spread, **means, "draws": len(draws), "by_draw": each}


def paired_difference(model: Row, control: Row) -> tuple[float, float] | None:
    """The mean and standard deviation of model less control, over the draws that they share."""
    ours, theirs = model.get("by_draw"), control.get("by_draw")
    if not ours or not theirs or len(ours) != len(theirs):
        return None
    gaps = np.subtract(ours, theirs)
    return float(gaps.mean()), float(gaps.std(ddof=1)) if len(gaps) > 1 else 0.0


def with_differences(rows: Sequence[Row]) -> list[Row]:
    """Each control's row gains its `paired_difference` from the model's with the same labels.

    That is the row with the same head, or for a control without one, the model's last.
    """

    def compared(control: Row) -> Row:
        keys = [key for key in SETTING_KEYS if control.get(key) is not None]
        alike = [r for r in rows if r["features"] == "model"]
        alike = [r for r in alike if all(r.get(key) == control[key] for key in keys)]
        if not alike or not (paired := paired_difference(alike[-1], control)):
            return control
        return control | {"difference": paired[0], "difference_std": paired[1]}

    return [row if row["features"] == "model" else compared(row) for row in rows]


def folder_name(text: str) -> str:
    """A user's name as one harmless part of a path."""
    return re.sub(r"[^\w.@-]+", "-", text).strip(".-")[:100] or "unnamed"


def result_folder(out: storage.Uri, model: str, name: str) -> str:
    """Where a model's result of a probe lies. Neither name can lead out of `out`."""
    return storage.join(out, folder_name(model), folder_name(name))


def write_outcome(out: storage.Uri, outcome: Outcome) -> str:
    """Write OUT/<model>/<name>/, with result.json last, and return that folder."""
    result = outcome.result
    folder = result_folder(out, result.model, result.name)
    files = {**outcome.files, "scores.csv": _csv(result.results)}
    if result.classes:
        files["classes.csv"] = _csv(_class_rows(result))
    files[RESULT] = result.model_dump_json().encode()
    for name, content in files.items():
        storage.write_bytes(storage.join(folder, name), content)
    return folder


def read_result(folder: storage.Uri) -> Result:
    """From the folder that `result_folder` names."""
    uri = storage.join(folder, RESULT)
    return parse_record(Result, storage.read_bytes(uri), uri, FORMAT_VERSION, DataError)


def find_results(out: storage.Uri) -> list[str]:
    """The result folders anywhere under `out`."""
    paths = (path.rpartition("/") for path in storage.list_files(out))
    return [storage.join(out, folder) for folder, _, name in paths if name == RESULT]


def _class_rows(result: Result) -> Iterable[Row]:
    for row in result.results:
        names: Row = {k: row[k] for k in ("features", *SETTING_KEYS) if k in row}
        for index, name in enumerate(result.classes):
            scores = {score: values[index] for score, values in row["per_class"].items()}
            yield {**names, "class": name, **scores}


def _csv(rows: Iterable[Row]) -> bytes:
    flat = [{k: csv_cell(v) for k, v in r.items() if not isinstance(v, list | dict)} for r in rows]
    writer = csv.DictWriter(text := io.StringIO(), list(dict.fromkeys(k for r in flat for k in r)))
    writer.writeheader()
    writer.writerows(flat)
    return text.getvalue().encode("utf-8-sig")

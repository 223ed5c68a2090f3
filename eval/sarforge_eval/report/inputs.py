"""What a report is made from: runs, and the evaluation results in or beside them."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from sarforge import storage
from sarforge.core.metrics_log import read_metrics
from sarforge.errors import DataError
from sarforge.models.checkpoint import CONFIG, ModelInfo, read_info
from sarforge_eval.models import model_names
from sarforge_eval.probes import PROBES
from sarforge_eval.results import Result, find_results, read_result
from sarforge_eval.suite import RUN_RESULTS

_MODEL_COLOURS = ("#2a6fdb", "#e2622b", "#1f9d74", "#9b59c9", "#d6408b", "#b58a00", "#12a3b8")


@dataclass(frozen=True, eq=False)
class Run:
    """A training run, as far as it has come."""

    name: str
    folder: str
    records: Sequence[dict[str, Any]]
    """The lines of metrics.jsonl."""
    info: ModelInfo | None
    """None until the run has finished."""


@dataclass(frozen=True, eq=False)
class Saved:
    """A result, and the folder that holds its files."""

    folder: str
    result: Result

    def read(self, file: str) -> bytes:
        return storage.read_bytes(storage.join(self.folder, file))


@dataclass(frozen=True, eq=False)
class Inputs:
    """All that one report shows."""

    folders: Sequence[str]
    runs: Sequence[Run]
    probes: Sequence[Sequence[Saved]]
    """The results of each probe, one for each model."""

    @cached_property
    def colours(self) -> dict[str, str]:
        """By model name."""
        evaluated = (saved.result.model for probe in self.probes for saved in probe)
        names = dict.fromkeys([*(run.name for run in self.runs), *evaluated])
        return {name: _MODEL_COLOURS[i % len(_MODEL_COLOURS)] for i, name in enumerate(names)}


def gather(folders: Sequence[storage.Uri]) -> Inputs:
    """Find the runs and results in these folders."""
    uris = list(dict.fromkeys(map(storage.absolute, folders)))
    for uri in uris:
        if not storage.is_folder(uri):
            storage.check_reachable(uri)
            raise DataError(f"{storage.redact(uri)}: no such folder. Give a run or its results.")
    run_uris = [uri for uri in uris if storage.exists(storage.join(uri, "run.json"))]
    runs = [_read_run(*pair) for pair in zip(model_names(run_uris), run_uris, strict=True)]
    places = (storage.join(uri, RUN_RESULTS) if uri in run_uris else uri for uri in uris)
    found = dict.fromkeys(folder for place in places for folder in find_results(place))
    saved = _distinctly_named([Saved(folder, read_result(folder)) for folder in found], runs)
    order = {kind: place for place, kind in enumerate(PROBES)}
    saved.sort(key=lambda each: order.get(each.result.probe, len(order)))
    probes: dict[object, dict[str, Saved]] = {}
    for each in saved:
        # Results stand side by side only if they were scored in the same way.
        paths = ("data", "labels", "truth", "chip")
        settings = {k: v for k, v in each.result.settings.items() if k not in paths}
        key = json.dumps([each.result.probe, each.result.name, each.result.classes, settings])
        probes.setdefault(key, {})[each.result.model] = each
    return Inputs(uris, runs, [list(by_model.values()) for by_model in probes.values()])


def _distinctly_named(saved: Sequence[Saved], runs: Sequence[Run]) -> list[Saved]:
    """A run's own results take its name here. Other weights under a taken name get a suffix."""
    owners: dict[str, str] = {}
    renamed = []
    for each in saved:
        name, digest = each.result.model, each.result.model_digest
        for run in runs:
            is_its_name = run.folder.rpartition("/")[2] == name.rpartition("/")[2]
            name = run.name if is_its_name and each.folder.startswith(f"{run.folder}/") else name
        name = name if owners.setdefault(name, digest) == digest else f"{name} {digest[:6]}"
        renamed.append(Saved(each.folder, each.result.model_copy(update={"model": name})))
    return renamed


def _read_run(name: str, folder: str) -> Run:
    records, model = read_metrics(folder), storage.join(folder, "model")
    info = read_info(model) if storage.exists(storage.join(model, CONFIG)) else None
    return Run(name, folder, records, info)

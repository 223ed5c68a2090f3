"""A list of probes on a list of models. Each pair is a `ProbeJob` that runs alone, anywhere."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module, resources
from typing import Any, Literal

from pydantic import Field

from sarforge import storage
from sarforge.core.settings import Settings, parse_yaml, read_yaml, validate
from sarforge.errors import ConfigError, DataError, SarforgeError
from sarforge.io.labels import survey_masks
from sarforge.models.frozen import FrozenModel
from sarforge.models.hub import is_public_name
from sarforge.moved import renamed
from sarforge.simulate.city import LAND_COVER
from sarforge_eval.cache import Cache, model_digest
from sarforge_eval.datasets.source import DataOptions
from sarforge_eval.models import UnsuitableModelError, load_model, model_names
from sarforge_eval.probes import PROBES, probe_config
from sarforge_eval.results import (
    RESULT,
    Outcome,
    Result,
    folder_name,
    read_result,
    result_folder,
    write_outcome,
)

RUN_RESULTS, OTHER_RESULTS, CACHE = "eval", "sarforge-eval", "cache"
_PATH_KEYS = ("data", "chip")
_INNER_PATH_KEYS = ("labels", "truth", "subset")


class _SuiteFile(Settings):
    probes: list[dict[str, Any]] = Field(min_length=1)
    """Each has `probe`, `data`, optionally `name`, and that probe's own settings."""


@dataclass(frozen=True)
class Probe:
    """A named probe with its settings."""

    name: str
    kind: str
    config: DataOptions


@dataclass(frozen=True)
class ProbeJob:
    """One probe on one model."""

    ref: str
    model_name: str
    probe: Probe
    out: str
    resume: bool = False
    """Keep a result that has the same weights and settings, without reading the data again."""


@dataclass(frozen=True)
class JobReport:
    """How a `ProbeJob` ended."""

    job: ProbeJob
    status: Literal["done", "skipped", "failed"]
    result: Result | None = None
    message: str = ""


def read_suite(path: storage.Uri, root: storage.Uri | None = None) -> list[Probe]:
    """From a YAML file, whose paths are relative to `root` or else to its own folder; or the
    built-in probes for a folder that `sarforge simulate` wrote.
    """
    name = storage.redact(path)
    if not storage.is_folder(path):
        folder = storage.absolute(path).rpartition("/")[0]
        return parse_suite(read_yaml(path), root or folder, name)
    built_in = resources.files(__package__).joinpath("simulated.yaml").read_text("utf-8")
    entries = parse_yaml(built_in, name)["probes"]
    if not (entries := [e for e in entries if storage.exists(storage.join(path, e["data"]))]):
        raise DataError(
            f"{name}: not a folder that `sarforge simulate` wrote. "
            "For other data, give a YAML file that lists the probes."
        )
    for entry in entries:
        if entry["probe"] in ("segment", "sparse"):
            entry["classes"] = _simulated_classes(storage.join(path, entry["data"], "train/masks"))
    return parse_suite({"probes": entries}, path, name)


def _simulated_classes(masks: str) -> tuple[str, ...]:
    files = [storage.join(masks, name) for name in storage.list_files(masks)]
    return LAND_COVER if max(survey_masks(files).codes) > 1 else ("other", "building")


def parse_suite(values: Mapping[str, Any], root: storage.Uri, origin: str) -> list[Probe]:
    """The probes of a suite's YAML. Relative paths start at `root`."""

    def rooted(path: object) -> str:
        is_absolute = storage.is_remote(str(path)) or str(path).startswith(("/", "~"))
        return storage.absolute(str(path) if is_absolute else storage.join(root, str(path)))

    probes: dict[str, Probe] = {}
    for number, entry in enumerate(validate(_SuiteFile, values, origin).probes, 1):
        where, settings = f"{origin}: probe {number}", dict(entry)
        kind, name = str(settings.pop("probe", "")), settings.pop("name", None)
        settings |= {key: rooted(settings[key]) for key in _PATH_KEYS if settings.get(key)}
        for key in filter(settings.get, _INNER_PATH_KEYS):
            if storage.exists(rooted(settings[key])):
                settings[key] = rooted(settings[key])
        config = probe_config(kind, settings, where)
        name = str(name or default_name(kind, config))
        if folder_name(name) in probes:
            raise ConfigError(f"{where}: the name '{name}' is taken. Give it a `name` of its own.")
        if not storage.exists(config.data):
            raise DataError(f"{where}: {storage.redact(config.data)} does not exist.")
        probes[folder_name(name)] = Probe(name, kind, config)
    return list(probes.values())


def default_name(kind: str, config: DataOptions) -> str:
    """A probe's kind, its data's name, and its protocol if one was chosen."""
    data = storage.redact(storage.absolute(config.data)).rpartition("/")[2]
    protocol = getattr(config, "protocol", "auto")
    return " ".join([kind, re.sub(r"\.\w+$", "", data), *[protocol] * (protocol != "auto")])


def _settings(config: DataOptions) -> dict[str, Any]:
    settings = config.model_dump(mode="json")
    paths = filter(settings.get, (*_PATH_KEYS, *_INNER_PATH_KEYS))
    return settings | {key: storage.redact(settings[key]) for key in paths}


def run_probe(
    model: FrozenModel, probe: Probe, model_name: str = "model", cache: Cache | None = None
) -> Outcome:
    """Score a model that is in memory. `write_outcome` saves the outcome."""
    outcome = import_module(PROBES[probe.kind]).run(model, probe.config, cache or Cache())
    identity = {
        "probe": probe.kind,
        "name": probe.name,
        "model": model_name,
        "model_digest": model_digest(model),
        "settings": _settings(probe.config),
    }
    return Outcome(outcome.result.model_copy(update=identity), outcome.files)


def plan_jobs(
    refs: Sequence[str],
    probes: Sequence[Probe],
    out: storage.Uri | None = None,
    resume: bool = False,
) -> list[ProbeJob]:
    """Without `out`, a run's results go to RUN/eval, and any other model's to sarforge-eval."""
    if not refs:
        raise ConfigError("Name at least one model with --model.")
    jobs, names = [], model_names(refs)
    for ref, name in zip(refs, names, strict=True):
        load_model(ref)  # a bad one should stop the suite now, and not after hours
        is_folder = not is_public_name(ref) and storage.exists(ref)
        is_run = is_folder and storage.exists(storage.join(ref, "run.json"))
        folder = out or (storage.join(ref, RUN_RESULTS) if is_run else OTHER_RESULTS)
        ref = storage.absolute(ref) if is_folder else ref
        jobs += [ProbeJob(ref, name, probe, storage.absolute(folder), resume) for probe in probes]
    return sorted(jobs, key=lambda job: probes.index(job.probe))


def run_job(job: ProbeJob, cache: Cache | None = None) -> JobReport:
    """Run one pair and write its result. A user's error is reported, so that other pairs go on."""
    try:
        model = load_model(job.ref)
        folder = result_folder(job.out, job.model_name, job.probe.name)
        if job.resume and storage.exists(storage.join(folder, RESULT)):
            earlier, wanted = (
                read_result(folder),
                (model_digest(model), _settings(job.probe.config)),
            )
            if (earlier.model_digest, earlier.settings) == wanted:
                return JobReport(job, "done", earlier)
        cache = cache or Cache(storage.join(job.out, CACHE))
        outcome = run_probe(model, job.probe, job.model_name, cache)
        write_outcome(job.out, outcome)
    except UnsuitableModelError as error:
        return JobReport(job, "skipped", message=str(error))
    except SarforgeError as error:
        return JobReport(job, "failed", message=str(error))
    return JobReport(job, "done", outcome.result)


def run_jobs(jobs: Sequence[ProbeJob]) -> Iterator[JobReport]:
    """One after another in this process, with one cache."""
    cache = Cache(storage.join(jobs[0].out, CACHE))
    return (run_job(job, cache) for job in jobs)


def run_suite(
    refs: Sequence[str], path: storage.Uri, out: storage.Uri | None = None
) -> list[JobReport]:
    """Score each model on each probe of the suite at `path`, and save the results."""
    return list(run_jobs(plan_jobs(refs, read_suite(path), out)))


__getattr__ = renamed(__name__)

"""Passing a run's records to its tracker from a thread, so that training never waits for it."""

import logging
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from importlib.util import find_spec
from itertools import islice
from typing import Any

from pydantic import BaseModel

from sarforge import storage
from sarforge.core.metrics_log import read_metrics
from sarforge.core.records import parse_record
from sarforge.core.settings import flatten
from sarforge.errors import ConfigError, MissingLibraryError
from sarforge_platform.recipe import Recipe, TrackerConfig
from sarforge_platform.train.failures import Failure
from sarforge_platform.train.run_folder import TRACKER, is_finished
from sarforge_platform.train.tracking.base import Ending, TrackedRun
from sarforge_platform.train.tracking.to_mlflow import MlflowRun
from sarforge_platform.train.tracking.to_wandb import WandbRun

FORMAT_VERSION = 1
_TRACKERS: dict[str, Callable[[TrackerConfig, str | None], TrackedRun]] = {
    "mlflow": MlflowRun,
    "wandb": WandbRun,
}
_BETWEEN_SENDS_S, _BETWEEN_TRIES_S, _LONGEST_END_S = 5.0, 60.0, 60.0
_STEPS_IN_A_REQUEST = 50
logger = logging.getLogger(__name__)


class _Link(BaseModel):
    """tracker.json: which record in which tracker is this run's."""

    format_version: int = FORMAT_VERSION
    name: str
    id: str
    step: int = 0
    """The last that was sent, as of the last start or end."""


def check_installed(config: TrackerConfig | None) -> None:
    """Raise if the tracker's library is missing."""
    if config is not None and find_spec(config.name) is None:
        raise MissingLibraryError(
            f"tracker.name={config.name}: its library is not installed. "
            f"Run `pip install 'sarforge[{config.name}]'`."
        )


class _Relay:
    """Keeps all that the tracker has not taken, and sends it once the tracker answers."""

    def __init__(self, config: TrackerConfig, settings: Mapping[str, Any], out: str) -> None:
        self._config, self._settings, self._link_uri = config, settings, storage.join(out, TRACKER)
        self._unsent: dict[int, dict[str, float]] = {}
        self._lock, self._is_ending = threading.Lock(), threading.Event()
        self._ending: Ending = "failed"
        self._run: TrackedRun | None = None
        self._link: _Link | None = None
        self._has_settings = False
        self.add(read_metrics(out))
        self._thread = threading.Thread(target=self._keep_sending, daemon=True, name="tracker")
        self._thread.start()

    def add(self, records: Iterable[Mapping[str, Any]]) -> None:
        """All records of a step come in one call, since a step is sent only once."""
        with self._lock:
            for record in records:
                figures = {k: v for k, v in record.items() if isinstance(v, float)}
                self._unsent[record["step"]] = self._unsent.get(record["step"], {}) | figures

    def _open(self) -> tuple[TrackedRun, _Link]:
        if self._run is None or self._link is None:
            link, uri = None, self._link_uri
            if storage.exists(uri):
                link = parse_record(
                    _Link, storage.read_bytes(uri), uri, FORMAT_VERSION, ConfigError
                )
            link = link if link and link.name == self._config.name else None
            self._run = run = _TRACKERS[self._config.name](self._config, link.id if link else None)
            step = link.step if link and run.last_step is None else run.last_step
            self._link = _Link(name=self._config.name, id=run.id, step=step or 0)
        if not self._has_settings:
            self._save(self._link)
            self._run.set_settings(self._settings)
            self._has_settings = True
        return self._run, self._link

    def _save(self, link: _Link) -> None:
        storage.write_bytes(self._link_uri, link.model_dump_json().encode())

    def _send(self, is_last: bool) -> None:
        run, link = self._open()
        with self._lock:
            self._unsent = {s: row for s, row in sorted(self._unsent.items()) if s > link.step}
            unsent = iter(list(self._unsent.items()))
        while rows := dict(islice(unsent, _STEPS_IN_A_REQUEST)):
            run.log(rows)
            link.step = max(rows)
        if is_last:
            self._save(link)
            run.end(self._ending)

    def _keep_sending(self) -> None:
        is_failing = False
        while True:
            is_last = self._is_ending.is_set()
            try:
                self._send(is_last)
                is_failing = False
            except Exception as error:  # whatever a tracker does, training goes on
                if is_last or not is_failing:
                    self._warn(str(Failure.of(error, 0, "it")), is_last)
                is_failing = True
            if is_last:
                return
            self._is_ending.wait(_BETWEEN_TRIES_S if is_failing else _BETWEEN_SENDS_S)

    def _warn(self, cause: str, is_last: bool) -> None:
        remedy = "The same command again sends" if is_last else "Training goes on, and later sends"
        logger.warning("%s took no records: %s. %s the rest.", self._config.name, cause, remedy)

    def close(self, ending: Ending) -> None:
        self._ending = ending
        self._is_ending.set()
        self._thread.join(_LONGEST_END_S)
        if self._thread.is_alive():
            self._warn(f"no answer in {_LONGEST_END_S:g} s", is_last=True)


@contextmanager
def tracking(recipe: Recipe, out: str) -> Iterator[Callable[[Iterable[Mapping[str, Any]]], None]]:
    """Yields what to call with a step's records. Earlier ones that the tracker lacks go first."""
    if (config := recipe.tracker) is None:
        yield lambda records: None
        return
    name = config.run or storage.redact(out).rstrip("/").rpartition("/")[2]
    settings = flatten(recipe.resolved()) | {"out": storage.redact(out)}
    relay = _Relay(config.model_copy(update={"run": name}), settings, out)
    ending: Ending = "failed"
    try:
        yield relay.add
        ending = "finished" if is_finished(out) else "paused"
    finally:
        relay.close(ending)

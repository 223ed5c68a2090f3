"""A run's record in MLflow."""

import os
import re
import time
from collections.abc import Mapping
from typing import Any

from sarforge_platform.recipe import TrackerConfig
from sarforge_platform.train.tracking.base import Ending, Rows

_LAST_STEP = "sarforge.last_step"
_LONGEST_VALUE = 6000
_STATUS = {"finished": "FINISHED", "paused": "KILLED", "failed": "FAILED"}
_DEFAULTS = {
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",  # the caller tries again itself
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",  # which belongs to the command's result
}


def _key(name: str) -> str:
    return re.sub(r"[^\w./ -]", "_", name)[:250]


class MlflowRun:
    """Continues the record `id`, or begins one if the server has none of that id."""

    def __init__(self, config: TrackerConfig, id: str | None) -> None:
        for name, value in _DEFAULTS.items():
            os.environ.setdefault(name, value)
        from mlflow import MlflowClient

        self._client = MlflowClient(config.uri)
        if run := self._find(id):
            self._client.update_run(run.info.run_id, "RUNNING")
        else:
            tags = {"group": config.group} if config.group else {}
            experiment = self._experiment(config.project)
            run = self._client.create_run(experiment, tags=tags, run_name=config.run)
        self.id: str = run.info.run_id
        self.last_step: int | None = int(run.data.tags.get(_LAST_STEP, 0))
        self._recorded = set(run.data.params)

    def _find(self, id: str | None) -> Any:
        from mlflow import MlflowException

        try:
            run = self._client.get_run(id) if id else None
        except MlflowException as error:
            if error.error_code != "RESOURCE_DOES_NOT_EXIST":
                raise
            return None
        return run if run and run.info.lifecycle_stage == "active" else None

    def _experiment(self, name: str) -> str:
        found = self._client.get_experiment_by_name(name)
        return str(found.experiment_id if found else self._client.create_experiment(name))

    def set_settings(self, settings: Mapping[str, Any]) -> None:
        """MLflow lets no parameter change, so each keeps the value of the first start."""
        from mlflow.entities import Param

        params = [Param(_key(key), str(value)[:_LONGEST_VALUE]) for key, value in settings.items()]
        self._client.log_batch(self.id, params=[p for p in params if p.key not in self._recorded])

    def log(self, rows: Rows) -> None:
        from mlflow.entities import Metric, RunTag

        now = int(time.time() * 1000)
        metrics = [
            Metric(_key(name), value, now, step)
            for step, figures in rows.items()
            for name, value in figures.items()
        ]
        self._client.log_batch(self.id, metrics, tags=[RunTag(_LAST_STEP, str(max(rows)))])

    def end(self, ending: Ending) -> None:
        self._client.set_terminated(self.id, _STATUS[ending])

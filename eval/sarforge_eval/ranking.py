"""The outcome of a sweep, as its folder stores it and the report reads it."""

from typing import Any, Literal

from pydantic import BaseModel

from sarforge import storage
from sarforge.core.records import parse_record
from sarforge.errors import DataError

FORMAT_VERSION = 1
RANKING = "ranking.json"


class Trial(BaseModel):
    """One trial's values, state and scores."""

    format_version: int = FORMAT_VERSION
    number: int
    values: dict[str, Any]
    """The searched keys, dotted."""
    status: Literal["running", "finished", "stopped", "collapsed", "failed", "lost"] = "running"
    """"stopped" is by early stopping. "lost" is to the cluster or the store, and is tried again."""
    message: str = ""
    steps: int = 0
    """Of a whole run."""
    probes: list[dict[str, float]] = []
    """The step and the validation metrics of each probe so far."""

    @property
    def step(self) -> int:
        return int(self.probes[-1]["step"]) if self.probes else 0

    def score(self, metric: str) -> float | None:
        return self.probes[-1].get(metric) if self.probes else None


class Ranking(BaseModel):
    """A sweep's trials, in the order of its objective."""

    format_version: int = FORMAT_VERSION
    objective: str
    higher_is_better: bool
    trials: list[Trial]
    """Best first."""

    @classmethod
    def of(cls, trials: list[Trial], objective: str, higher_is_better: bool) -> "Ranking":
        """A score part-way through a run does not compare with a final one, so it ranks below."""

        def place(trial: Trial) -> tuple[int, int, float]:
            score = trial.score(objective)
            if trial.status not in ("finished", "stopped") or score is None:
                return 2, 0, trial.number
            worth = -score if higher_is_better else score
            return (0, 0, worth) if trial.status == "finished" else (1, -len(trial.probes), worth)

        return cls(
            objective=objective, higher_is_better=higher_is_better, trials=sorted(trials, key=place)
        )

    @property
    def best(self) -> Trial | None:
        return next((trial for trial in self.trials if trial.status == "finished"), None)

    @property
    def share_saved(self) -> float:
        """Of the steps that finished and stopped trials would have taken without early stopping."""
        counted = [trial for trial in self.trials if trial.status in ("finished", "stopped")]
        return sum(t.steps - t.step for t in counted) / max(1, sum(t.steps for t in counted))

    def table(self) -> tuple[list[str], list[list[str]]]:
        """A header and rows of text."""
        keys = list(dict.fromkeys(key for trial in self.trials for key in trial.values))
        metrics = dict.fromkeys(
            [self.objective, *(m for t in self.trials for p in t.probes for m in p)]
        )
        shown = [m for m in metrics if m in (self.objective, "f1", "log_rmse")]
        rows = [
            [
                str(trial.number),
                *(_text(trial.values.get(key)) for key in keys),
                *(_text(trial.score(metric)) for metric in shown),
                str(trial.step),
                f"{trial.status}: {trial.message}" if trial.message else trial.status,
            ]
            for trial in self.trials
        ]
        return ["trial", *keys, *shown, "step", "status"], rows


def _text(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else "" if value is None else str(value)


def read_ranking(sweep: storage.Uri) -> Ranking:
    """Of the sweep in that folder."""
    uri = storage.join(sweep, RANKING)
    return parse_record(Ranking, storage.read_bytes(uri), uri, FORMAT_VERSION, DataError)

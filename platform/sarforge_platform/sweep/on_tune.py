"""Running a sweep's remaining trials with Ray Tune and its ASHA scheduler."""

import contextlib
import io
import logging
import os
import queue
import tempfile
import threading
from collections.abc import Callable
from typing import Any
from unittest import mock

import ray
from ray import tune
from ray.tune.schedulers import ASHAScheduler
from ray.tune.search import Searcher

from sarforge import storage
from sarforge.errors import ClusterError
from sarforge_eval.ranking import Trial
from sarforge_platform.ray import compat
from sarforge_platform.sweep.config import Sweep
from sarforge_platform.sweep.folder import write_trial
from sarforge_platform.sweep.search import propose
from sarforge_platform.sweep.trial import run_trial

# `worth` is the objective with its sign chosen so that more is better.
_WORTH, _PROBES = "worth", "probes"
_HEARTBEAT_S, _PAUSE_TIMEOUT_S = 2.0, 300.0
_TUNE_SETTINGS = {
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_DISABLE_STRICT_METRIC_CHECKING": "1",
}


def _for_asha(sweep: Sweep, probes: list[dict[str, float]]) -> dict[str, Any]:
    score = probes[-1][sweep.objective]
    return {_PROBES: len(probes), _WORTH: score if sweep.higher_is_better else -score}


class _TrialActor(tune.Trainable):
    """Tune kills a function that it stops, which would leave the run's workers reserved. A class
    gets to clean up: it asks the run to pause, and waits until Ray Train has let them go.
    """

    def setup(self, config: dict[str, Any], **shared: Any) -> None:
        self._sweep: Sweep = shared["sweep"]
        self._folders = (shared["data"], shared["out"])
        self._begin(config)

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        """The next trial takes over this process, which has done its imports."""
        self.cleanup()
        if self._thread.is_alive():
            return False
        self._begin(new_config)
        return True

    def _begin(self, config: dict[str, Any]) -> None:
        self._results: queue.Queue[dict[str, Any] | Exception] = queue.Queue()
        self._stop = threading.Event()
        arguments = (Trial.model_validate_json(config["trial"]), *self._folders)
        self._thread = threading.Thread(target=self._run, args=arguments, daemon=True)
        self._thread.start()

    def _run(self, trial: Trial, data: str, out: str) -> None:
        try:
            ended = run_trial(self._sweep, trial, data, out, self._report, self._stop)
            self._results.put({"trial": ended.model_dump_json(), "done": True})
        except Exception as error:
            self._results.put(error)

    def _report(self, trial: Trial) -> None:
        self._results.put(
            {"trial": trial.model_dump_json(), **_for_asha(self._sweep, trial.probes)}
        )

    def step(self) -> dict[str, Any]:
        try:
            result = self._results.get(timeout=_HEARTBEAT_S)
        except queue.Empty:
            return {"done": False}  # Tune can stop a trial only between steps
        if isinstance(result, Exception):
            raise result
        return result

    def cleanup(self) -> None:
        self._stop.set()
        self._thread.join(_PAUSE_TIMEOUT_S)


class _Ledger(Searcher):
    """Hands Tune the trials that remain, and writes down all that happens to them."""

    def __init__(
        self, sweep: Sweep, out: str, trials: dict[int, Trial], remaining: list[int]
    ) -> None:
        super().__init__(metric=_WORTH, mode="max")
        self._sweep, self._out, self._trials, self._remaining = sweep, out, trials, list(remaining)
        self._numbers: dict[str, int] = {}

    def _keep(self, trial: Trial) -> None:
        self._trials[trial.number] = trial
        write_trial(self._out, trial)

    def suggest(self, trial_id: str) -> Any:
        if not self._remaining:
            return Searcher.FINISHED
        number = self._numbers[trial_id] = self._remaining.pop(0)
        begun = self._trials.get(number)
        values = begun.values if begun else propose(self._sweep, number, self._trials.values())
        self._keep(Trial(number=number, values=values))
        return {"trial": self._trials[number].model_dump_json()}

    def on_trial_result(self, trial_id: str, result: dict[str, Any]) -> None:
        if "trial" in result:
            self._keep(Trial.model_validate_json(result["trial"]))

    def on_trial_complete(self, trial_id: str, result: Any = None, error: bool = False) -> None:
        trial = self._trials[self._numbers[trial_id]]
        if error:
            trial.status, trial.message = "lost", "its process died."
        elif (trial := Trial.model_validate_json(result["trial"])).status == "running":
            trial.status = "stopped"
        self._keep(trial)

    def save(self, checkpoint_path: str) -> None:
        """The sweep's folder is the only state."""

    def __getstate__(self) -> dict[str, Any]:
        return {}


class _Watcher(tune.Callback):
    def __init__(self, on_change: Callable[[], None]) -> None:
        self._on_change = on_change

    def on_step_end(self, *_: object, **__: object) -> None:
        self._on_change()

    def __getstate__(self) -> dict[str, Any]:
        return {}


def asha(sweep: Sweep, ended: list[Trial]) -> Any:
    """A scheduler that already knows the probes of the trials that ended before an interruption."""
    scheduler: Any = ASHAScheduler(
        _PROBES, _WORTH, "max", max_t=sweep.config.probes, reduction_factor=sweep.config.reduction
    )
    for trial in ended:
        if trial.status in ("finished", "stopped"):
            counts = range(1, len(trial.probes) + 1)
            results = [_for_asha(sweep, trial.probes[:count]) for count in counts]
            compat.replay_trial(scheduler, f"earlier-{trial.number}", results)
    return scheduler


def trial_resources(sweep: Sweep, data: str, out: str) -> dict[str, float]:
    """A trial's process stays on this node if it only drives Ray Train, since a worker node may be
    preempted, or if it needs this node's folders.
    """
    recipe, here = sweep.recipe({}), {f"node:{ray.util.get_node_ip_address()}": 0.001}
    if recipe.cluster.workers > 0:
        return here
    assert recipe.probe is not None
    own = {"CPU": recipe.cluster.cpus_per_worker or 1, "GPU": float(bool(recipe.cluster.gpus))}
    if all(map(storage.is_remote, (data, out, recipe.probe.data))):
        return own
    this_node = ray.get_runtime_context().get_node_id()
    [has] = (node["Resources"] for node in ray.nodes() if node["NodeID"] == this_node)
    if short := [name for name, count in own.items() if count > has.get(name, 0)]:
        raise ClusterError(
            f"With cluster.workers=0 and local folders, trials must train on this node, which has "
            f"too few {short[0]}s. Put --data, --out and --validation on s3://."
        )
    return own | here


def run_on_tune(
    sweep: Sweep,
    data: str,
    out: str,
    trials: dict[int, Trial],
    remaining: list[int],
    concurrency: int,
    on_change: Callable[[], None],
) -> None:
    """Updates `trials` and their files. After Ctrl-C it returns with some still running."""
    ended = [trial for number, trial in trials.items() if number not in remaining]
    logging.getLogger("ray.tune").setLevel(logging.ERROR)
    with (
        tempfile.TemporaryDirectory(prefix="sarforge-tune-") as scratch,
        mock.patch.dict(os.environ, _TUNE_SETTINGS),
        contextlib.redirect_stdout(io.StringIO()),  # Tune's banner names its scratch folder
    ):
        tune.Tuner(
            tune.with_resources(
                tune.with_parameters(_TrialActor, sweep=sweep, data=data, out=out),
                tune.PlacementGroupFactory([trial_resources(sweep, data, out)]),
            ),
            tune_config=tune.TuneConfig(
                search_alg=_Ledger(sweep, out, trials, remaining),
                scheduler=asha(sweep, ended) if sweep.config.early_stopping else None,
                num_samples=len(remaining),
                max_concurrent_trials=concurrency,
                reuse_actors=True,
            ),
            run_config=tune.RunConfig(
                name="sweep",
                storage_path=scratch,
                verbose=0,
                callbacks=[_Watcher(on_change)],
                checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False),
            ),
        ).fit()

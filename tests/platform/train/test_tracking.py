"""Runs and sweeps in a real MLflow server on loopback, and in W&B's offline mode."""

import json
import os
import socket
import subprocess
import sys
import threading
import time
from unittest import mock

import pytest

from sarforge.errors import MissingLibraryError
from sarforge_eval.ranking import Trial
from sarforge_platform.sweep.trial import run_trial
from sarforge_platform.train.launch import pretrain
from sarforge_platform.train.logs import read_metrics
from sarforge_platform.train.tracking import relay
from support.ray_nodes import free_port, kill_tree
from support.s3_proxy import wait_until
from support.shards import speckled_samples, write_shard_set
from support.sweeps import tiny_sweep, write_chips
from support.training import tiny_safe

QUIET = {"MLFLOW_DISABLE_TELEMETRY": "true", "WANDB_ERROR_REPORTING": "false"}
# The application behind `mlflow server`, in one process where that command starts several.
SERVE = "import sys; from mlflow.server import app; app.run('127.0.0.1', int(sys.argv[1]))"


@pytest.fixture(autouse=True)
def no_developers_tracker(tmp_path):
    others = {k: v for k, v in os.environ.items() if not k.startswith(("MLFLOW_", "WANDB_"))}
    folders = {f"WANDB_{kind}DIR": str(tmp_path) for kind in ("", "CACHE_", "CONFIG_", "DATA_")}
    with mock.patch.dict(os.environ, others | folders | QUIET | {"WANDB_MODE": "offline"}, True):
        yield


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    root = tmp_path_factory.mktemp("shards")
    write_shard_set(root, speckled_samples(16))
    write_chips(root / "chips")
    return root


@pytest.fixture(scope="module")
def mlflow(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("mlflow"), free_port()
    stores = {
        "_MLFLOW_SERVER_FILE_STORE": f"sqlite:///{folder}/mlflow.db",
        "_MLFLOW_SERVER_ARTIFACT_ROOT": str(folder),
    }
    command = [sys.executable, "-c", SERVE, str(port)]
    server = subprocess.Popen(command, cwd=folder, env=os.environ | QUIET | stores)

    def is_up():
        assert server.poll() is None
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    try:
        wait_until(is_up, "MLflow")
        with mock.patch.dict(os.environ, QUIET):
            from mlflow import MlflowClient

            client = MlflowClient(f"http://127.0.0.1:{port}")
            client.search_experiments()  # the first request makes the database
        yield client
    finally:
        kill_tree(server)


def runs_of(mlflow, project):
    return mlflow.search_runs([mlflow.get_experiment_by_name(project).experiment_id])


def curve(mlflow, run, name):
    return sorted((m.step, m.value) for m in mlflow.get_metric_history(run.info.run_id, name))


def logged(out, name):
    return [(record["step"], record[name]) for record in read_metrics(out) if name in record]


def pause_at(step):
    return lambda record: record["step"] == step


@pytest.mark.slow
def test_a_resumed_run_continues_its_record_after_an_outage(mlflow, data, tmp_path, caplog):
    def recipe(uri, *overrides):
        probe = f"probe={{data: {data}/chips, shots: 2, draws: 2, every: 4}}"
        return tiny_safe(f"tracker={{name: mlflow, uri: '{uri}', project: a}}", probe, *overrides)

    out = tmp_path / "first"
    pretrain(recipe(mlflow.tracking_uri), data, out, pause_at(2))
    assert [run.info.status for run in runs_of(mlflow, "a")] == ["KILLED"]
    with socket.socket() as refusing:
        refusing.bind(("127.0.0.1", 0))
        down = f"http://127.0.0.1:{refusing.getsockname()[1]}"
        assert pretrain(recipe(down), data, out, pause_at(4)).step == 4
    assert "mlflow took no records" in caplog.text
    pretrain(recipe(mlflow.tracking_uri, "train.keep_checkpoints=1"), data, out)

    [run] = runs_of(mlflow, "a")
    assert (run.info.status, run.info.run_name) == ("FINISHED", "first")
    assert run.data.params["method.prototypes"] == "8"
    for name, count in (("loss", 6), ("probe/top1", 2)):
        assert curve(mlflow, run, name) == logged(out, name) and len(logged(out, name)) == count


@pytest.mark.slow
def test_a_sweeps_trials_are_a_group_with_their_values_and_scores(mlflow, data, tmp_path):
    tracker = f"tracker={{name: mlflow, uri: '{mlflow.tracking_uri}', project: b}}"
    sweep = tiny_sweep(str(data / "chips"), tracker, "train.steps=2", "sweep.probes=1")
    folders, scores = (str(data), str(tmp_path / "lambdas")), {}
    for number in (0, 1):
        trial = Trial(number=number, values={"method.lambda_entropy": number + 0.5})
        ended = run_trial(sweep, trial, *folders, print, threading.Event())
        scores[f"lambdas/000{number}"] = (str(number + 0.5), ended.score("top1"), "lambdas")
    assert scores == {
        run.info.run_name: (
            run.data.params["method.lambda_entropy"],
            run.data.metrics["probe/top1"],
            run.data.tags["group"],
        )
        for run in runs_of(mlflow, "b")
    }


def offline_records(file):
    from wandb.proto.wandb_internal_pb2 import Record

    content, at = file.read_bytes(), 7  # LevelDB's log: a header, then checksum, length and kind
    assert len(content) < 2**15  # within one block, no record is split
    while at < len(content):
        length = int.from_bytes(content[at + 4 : at + 6], "little")
        yield Record.FromString(content[at + 7 : at + 7 + length])
        at += 7 + length


@pytest.mark.slow
def test_wandb_gets_each_step_once_under_one_id(data, tmp_path):
    import wandb

    recipe, out = tiny_safe("tracker.name=wandb", "train.steps=4"), tmp_path / "run"
    try:
        pretrain(recipe, data, out, pause_at(2))
        time.sleep(1)  # W&B names an offline folder after the second
        pretrain(recipe, data, out)
    finally:
        wandb.teardown()
    files = sorted(tmp_path.glob("wandb/offline-*/*.wandb"))
    assert len(files) == 2 and files[0].name == files[1].name
    records = [record for file in files for record in offline_records(file)]

    def values(items):
        return {"/".join(i.nested_key) or i.key: json.loads(i.value_json) for i in items}

    rows = [values(record.history.item) for record in records if record.HasField("history")]
    assert [(row["_step"], row["loss"]) for row in rows] == logged(out, "loss")
    assert any(values(r.config.update).get("method.prototypes") == 8 for r in records)


def test_a_tracker_that_hangs_holds_up_no_step(data, tmp_path, monkeypatch, caplog):
    monkeypatch.setitem(relay._TRACKERS, "mlflow", lambda *_: threading.Event().wait())
    monkeypatch.setattr(relay, "_LONGEST_END_S", 0.1)
    assert pretrain(tiny_safe("tracker.name=mlflow", "train.steps=2"), data, tmp_path).model
    assert "mlflow took no records: no answer" in caplog.text


def test_a_missing_library_is_named_before_the_run_starts(data, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "mlflow", None)
    with pytest.raises(MissingLibraryError, match=r"sarforge\[mlflow\]"):
        pretrain(tiny_safe("tracker.name=mlflow"), data, tmp_path / "run")
    assert not (tmp_path / "run").exists()

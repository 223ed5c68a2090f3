"""Checkpoints, logs and warnings as a run of many days needs them."""

import json
import threading

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from sarforge import storage
from sarforge.errors import ConfigError, StorageError
from sarforge_platform.recipe import load_recipe
from sarforge_platform.train import logs, loop
from sarforge_platform.train.checkpoints import complete_steps
from sarforge_platform.train.job import Job
from sarforge_platform.train.launch import pretrain, run_job
from sarforge_platform.train.logs import read_metrics
from sarforge_platform.train.suitability import plan_warnings
from support.shards import speckled_samples, write_shard_set
from support.training import assert_same_weights, tiny_safe


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    root = tmp_path_factory.mktemp("shards")
    write_shard_set(root, speckled_samples(80) + speckled_samples(16, "y"), per_shard=4)
    return root


def pause_at(step):
    return lambda record: record["step"] == step


@pytest.mark.parametrize(("seconds", "saves_early"), [(1e-9, True), (300, False)])
def test_checkpoints_come_by_time(data, tmp_path, seconds, saves_early):
    keys = f"checkpoint_every: null, checkpoint_every_s: {seconds}, keep_checkpoints: 9"
    pretrain(tiny_safe(f"train={{{keys}}}"), data, tmp_path)
    assert complete_steps(str(tmp_path))[-1] == (1 if saves_early else 6)


def test_training_goes_on_while_a_checkpoint_is_written(data, tmp_path, monkeypatch):
    reached_step_4, save = threading.Event(), loop.save_snapshot

    def slow_save(*arguments):
        assert reached_step_4.wait(60)
        save(*arguments)

    def follow(record):
        if record["step"] == 4:
            reached_step_4.set()

    monkeypatch.setattr(loop, "save_snapshot", slow_save)
    pretrain(tiny_safe("train.keep_checkpoints=3"), data, tmp_path, follow)
    assert complete_steps(str(tmp_path)) == [6, 4, 2]


def test_a_checkpoint_that_cannot_be_written_stops_the_run(data, tmp_path):
    def block(record):
        (tmp_path / "checkpoints").touch()

    with pytest.raises(StorageError, match="checkpoints"):
        pretrain(tiny_safe(), data, tmp_path, block)
    assert not (tmp_path / "model").exists()


def test_a_log_in_segments_loses_and_repeats_nothing(data, tmp_path, monkeypatch):
    monkeypatch.setattr(logs, "SEGMENT_BYTES", 600)  # two records
    recipe = tiny_safe("train={steps: 12, checkpoint_every: 3}")
    pretrain(recipe, data, tmp_path, pause_at(8))
    assert [record["step"] for record in read_metrics(tmp_path)] == list(range(1, 9))
    assert max(path.stat().st_size for path in tmp_path.rglob("*.jsonl")) < 1200

    storage.remove(tmp_path / "checkpoints/step-000000008")  # so that it goes back a segment
    pretrain(recipe, data, tmp_path)
    lines = (tmp_path / "metrics.jsonl").read_text().splitlines()
    assert [json.loads(line)["step"] for line in lines] == list(range(1, 13))
    assert not (tmp_path / "metrics").exists()
    events = EventAccumulator(str(tmp_path / "tensorboard")).Reload().Scalars("loss")
    assert [event.step for event in events] == list(range(1, 13))


def test_every_record_has_the_diagnostics_that_other_steps_skip(data, tmp_path):
    pretrain(tiny_safe("train={steps: 7, log_every: 3, checkpoint_every: 5}"), data, tmp_path)
    assert [r["step"] for r in read_metrics(tmp_path) if r["effective_rank"] > 1] == [3, 5, 6, 7]


def test_a_run_that_began_with_the_first_order_keeps_it(data, tmp_path):
    recipe = tiny_safe("train={steps: 2, batch: 160}")
    for name, stop in (("unbroken", None), ("resumed", pause_at(1))):
        job = Job.open(recipe, data, tmp_path / name)
        run_job(Job(job.recipe, job.data, job.out, job.manifest, plan_version=1), stop)
    info = json.loads((tmp_path / "resumed/run.json").read_text())
    del info["plan_version"]
    (tmp_path / "resumed/run.json").write_text(json.dumps(info | {"format_version": 1}))
    for name in ("resumed", "new"):
        pretrain(recipe, data, tmp_path / name)
    assert_same_weights(tmp_path / "resumed", tmp_path / "unbroken")
    with pytest.raises(AssertionError):
        assert_same_weights(tmp_path / "new", tmp_path / "unbroken")


def job_of(data, *overrides):
    return Job.open(load_recipe("safe", overrides), data, data / "run")


@pytest.mark.parametrize("span", ["min_workers: 8, workers: 16", "min_workers: 60, workers: 64"])
def test_an_elastic_range_need_not_divide_the_batch(data, span):
    job = job_of(data, f"cluster={{{span}}}", "train={batch: 1024, accumulate: 2}")
    job.check_batch()
    for workers in job.recipe.cluster.worker_counts:
        shares = [job.plan.slots(rank, workers) for rank in range(workers)]
        assert [slot for share in shares for slot in share] == list(range(1024))
        assert max(map(len, shares)) - min(map(len, shares)) in (0, 2)
    with pytest.raises(ConfigError, match="without a sample"):
        job_of(data, f"cluster={{{span}}}", "train.batch=15").check_batch()


@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        (["cluster.workers=8"], "Each GPU gets only 16 samples"),
        (["train.steps=693750000"], "693,750,000 steps"),
        (["train.epochs=4"], "reads only 80.0% of the data"),
    ],
)
def test_a_wasteful_plan_is_warned_of(data, overrides, expected):
    [warning] = plan_warnings(job_of(data, *overrides), on_gpus=True)
    assert expected in warning
    assert plan_warnings(job_of(data, "cluster.workers=8", "train.batch=2048"), on_gpus=True) == []

"""The trainer's promises, tested in this process. tests/end_to_end repeats the main ones on Ray."""

import shutil
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import sarforge
from sarforge.errors import ConfigError, DataError, ModelError, TrainingError
from sarforge_platform.train.checkpoints import complete_steps
from sarforge_platform.train.launch import pretrain
from sarforge_platform.train.logs import read_metrics
from support.shards import speckled_samples, write_shard_set
from support.sweeps import write_chips
from support.training import TINY_SAFE, assert_same_weights, tiny_safe, weights_of


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    root = tmp_path_factory.mktemp("shards")
    write_shard_set(root, speckled_samples(24) + speckled_samples(8, "grd", is_complex=False))
    return root


@pytest.fixture(scope="module")
def unbroken(data, tmp_path_factory):
    out = tmp_path_factory.mktemp("unbroken")
    pretrain(tiny_safe(), data, out)
    return out


def pause_at(step):
    return lambda record: record["step"] == step


def losses(run):
    return [(record["step"], record["loss"]) for record in read_metrics(run) if "loss" in record]


def test_a_stopped_and_resumed_run_ends_with_the_weights_and_log_of_an_unbroken_one(
    data, unbroken, store
):
    paused = pretrain(tiny_safe(), data, store, pause_at(3))
    assert (paused.step, paused.model) == (3, None)
    assert pretrain(tiny_safe("train.checkpoint_every=5"), data, store).step == 6
    assert_same_weights(store, unbroken)
    assert losses(store) == losses(unbroken)


@pytest.mark.parametrize("lost", ["state.json", "state.safetensors"])
def test_an_incomplete_or_damaged_checkpoint_is_passed_over(data, unbroken, tmp_path, lost):
    pretrain(tiny_safe(), data, tmp_path, pause_at(4))
    newest = tmp_path / "checkpoints" / "step-000000004"
    (newest / lost).unlink() if lost == "state.json" else (newest / lost).write_bytes(b"torn")
    steps = []
    pretrain(tiny_safe(), data, tmp_path, lambda record: steps.append(record["step"]))
    assert steps == [3, 4, 5, 6]
    assert_same_weights(tmp_path, unbroken)
    assert losses(tmp_path) == losses(unbroken)


def test_old_checkpoints_are_pruned_and_the_newest_stay(unbroken):
    assert complete_steps(str(unbroken)) == [6, 4]
    assert len(list((unbroken / "checkpoints").iterdir())) == 2


def test_tensorboard_shows_the_losses_of_the_json_log(unbroken):
    events = EventAccumulator(str(unbroken / "tensorboard")).Reload().Scalars("loss")
    assert [(event.step, pytest.approx(event.value)) for event in events] == losses(unbroken)


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_a_different_config_or_data_never_touches_an_existing_run(data, unbroken, tmp_path):
    before = contents(unbroken)
    with pytest.raises(ConfigError, match=r"train\.seed was 0 and is now 1"):
        pretrain(tiny_safe("train.seed=1"), data, unbroken)
    write_shard_set(tmp_path, speckled_samples(8, seed=1))
    with pytest.raises(ConfigError, match="other content"):
        pretrain(tiny_safe(), tmp_path, unbroken)
    assert pretrain(tiny_safe(), data, unbroken).step == 6
    assert contents(unbroken) == before


def test_a_non_finite_loss_stops_the_run_and_is_never_saved(data, tmp_path):
    with pytest.raises(TrainingError, match="Non-finite loss"):
        pretrain(tiny_safe("optimiser.learning_rate=1e30"), data, tmp_path)
    assert not (tmp_path / "model").exists() and complete_steps(str(tmp_path)) == []


def test_a_probe_is_logged_during_training_and_changes_nothing(data, unbroken, tmp_path):
    probe = f"probe={{data: {write_chips(tmp_path / 'chips')}, shots: 2, every: 4}}"
    pretrain(tiny_safe(probe), data, tmp_path)
    scores = {r["step"]: r["probe/top1"] for r in read_metrics(tmp_path) if "probe/top1" in r}
    assert list(scores) == [4, 6] and scores[6] > 50
    assert_same_weights(tmp_path, unbroken)


def test_collapse_is_warned_of(tmp_path, caplog):
    blank = speckled_samples(8)
    for sample in blank:
        sample.pixels[:] = 1
    write_shard_set(tmp_path, blank)
    assert pretrain(tiny_safe(), tmp_path, tmp_path / "run").collapsed
    assert "may have collapsed" in caplog.text


def test_a_warm_start_takes_weights_and_provenance_but_starts_a_new_schedule(
    data, unbroken, tmp_path
):
    recipe = tiny_safe(
        f"train.init={unbroken}", "train.seed=5", "train.steps=1", "optimiser.learning_rate=1e-9"
    )
    assert pretrain(recipe, data, tmp_path).step == 1
    name = "backbone.blocks.0.attn.qkv.weight"
    torch.testing.assert_close(weights_of(tmp_path)[name], weights_of(unbroken)[name])
    assert len(sarforge.load(tmp_path).info.data) == 2
    with pytest.raises(ModelError, match="not fit"):
        pretrain(
            tiny_safe(f"train.init={unbroken}", "method.network.width=32"), data, tmp_path / "b"
        )


DAMAGE = {
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:5000]),
    "altered": lambda path: path.write_bytes(path.read_bytes().replace(b"scene", b"scenE")),
    "missing": Path.unlink,
}


@pytest.mark.parametrize("fault", DAMAGE)
def test_a_bad_shard_is_named_and_stops_the_run_unless_there_is_a_budget(data, tmp_path, fault):
    damaged, out = shutil.copytree(data, tmp_path / "shards"), tmp_path / "run"
    DAMAGE[fault](damaged / "00001.tar")
    with pytest.raises(DataError, match=rf"00001\.tar: {fault}"):
        pretrain(tiny_safe(), damaged, out)
    summary = pretrain(tiny_safe("data.max_bad_shards=1"), damaged, out)
    assert summary.step == 6 and len(summary.bad_shards) == 1
    assert f"00001.tar: {fault}" in summary.bad_shards[0]


def test_bad_shards_past_the_budget_stop_the_run(tmp_path):
    write_shard_set(tmp_path, speckled_samples(32))
    for name in ("00000.tar", "00002.tar"):
        (tmp_path / name).unlink()
    with pytest.raises(DataError, match=r"max_bad_shards=1.*00000\.tar.*00002\.tar"):
        pretrain(tiny_safe("data.max_bad_shards=1"), tmp_path, tmp_path / "run")


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("train.accumulate=3", "does not divide"),
        ("data.patch=8", "must fit in data.patch=8"),
        ("method.network.size=resnet18", "not one of timm's plain ViTs"),
        ("train.init=/no/such/run", "/no/such/run"),
    ],
)
def test_a_mistake_gets_one_message_and_leaves_no_run(cli, data, tmp_path, override, message):
    outcome = cli(
        "pretrain", "safe-cpu", "--data", data, "--out", tmp_path / "run", *TINY_SAFE, override
    )
    assert message in outcome.error and not (tmp_path / "run").exists()


def test_a_folder_without_shards_or_a_missing_bucket_is_named(cli, data, tmp_path, s3):
    assert "sarforge ingest" in cli("pretrain", "safe-cpu", "--data", tmp_path, "--out", s3).error
    assert "bucket" in cli("pretrain", "safe-cpu", "--data", data, "--out", "s3://absent/run").error


def test_a_dry_run_gives_the_plan_and_writes_nothing(cli, data, tmp_path):
    plan = cli(
        "pretrain", "safe", "--data", data, "--out", tmp_path / "run", "--dry-run", "--json",
        "cluster.workers=8", "train.batch=64",
    ).json  # fmt: skip
    assert (plan["global_batch"], plan["batch_per_pass"], plan["steps"]) == (64, 8, 600 * 32 // 64)
    assert plan["sensor_shares"] == {"grd": 0.25, "x": 0.75}
    assert plan["flop_per_sample"] == pytest.approx(3.9e9, rel=0.1)
    assert plan["estimates"]["gpu"]["storage_bytes_per_s"] > 0 and not (tmp_path / "run").exists()

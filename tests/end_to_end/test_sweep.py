"""Sweeps on real Ray Tune."""

import json
import os
import signal
import subprocess
import sys

import ray

from sarforge_eval.ranking import read_ranking
from sarforge_platform.sweep.folder import read_trials
from support.ray_nodes import descendants, is_alive, kill_tree
from support.s3_proxy import wait_until
from support.shards import speckled_samples, write_shard_set
from support.sweeps import TINY_SWEEP, write_chips
from support.training import assert_same_weights

PULL_AND_PROBE = """
import json, sys
import sarforge
from sarforge_eval.validation import ValidationConfig, ValidationProbe
model = sarforge.load("winner@latest")
scores = ValidationProbe(ValidationConfig(data=sys.argv[1], shots=2, draws=3)).score(model)
print(json.dumps(scores | {"imported_ray": "ray" in sys.modules, "recipe": model.info.recipe}))
"""


def write_noise_chips(folder):
    """Chips that differ little, so that trials score differently."""
    return write_chips(folder, contrast=1.5, count=40)


def test_asha_stops_a_trial_and_the_winner_is_published_pulled_and_probed(
    ray_cluster, s3, cli, tmp_path
):
    write_shard_set(f"{s3}/shards", speckled_samples(32))
    chips, weights = write_noise_chips(tmp_path / "chips"), [1, 0, 4]
    free = ray.available_resources()["CPU"]
    sweep = cli(
        "sweep", "safe-cpu", "--data", f"{s3}/shards", "--out", f"{s3}/sweep", "--validation", chips,
        *TINY_SWEEP, "cluster.workers=1", "train.steps=60", "train.checkpoint_every=30", "--json",
        f"sweep={{search: grid, concurrency: 1, space: {{method.lambda_entropy: {weights}}}}}",
    ).json  # fmt: skip
    trials = sorted(sweep["trials"], key=lambda trial: trial["number"])
    assert {trial["status"] for trial in trials} == {"finished", "stopped"} and sweep[
        "share_saved"
    ] > 0
    wait_until(lambda: ray.available_resources().get("CPU") == free, "resources to return", 30)

    assert (
        cli("models", "publish", f"{s3}/sweep", "winner", "--registry", f"{s3}/registry").status
        == 0
    )
    variables = {"SARFORGE_REGISTRY": f"{s3}/registry", "SARFORGE_CACHE": str(tmp_path / "cache")}
    pulled = json.loads(
        subprocess.check_output(
            [sys.executable, "-c", PULL_AND_PROBE, chips], env=os.environ | variables
        )
    )
    best = sweep["trials"][0]
    assert pulled["top1"] == best["probes"][-1]["top1"] and not pulled["imported_ray"]
    assert pulled["recipe"]["method"]["lambda_entropy"] == best["values"]["method.lambda_entropy"]


def test_a_sweep_goes_on_past_a_failing_trial_and_continues_after_ctrl_c(
    ray_cluster, cli, tmp_path
):
    write_shard_set(tmp_path / "shards", speckled_samples(32))
    out = tmp_path / "sweep"
    command = [
        "sweep", "safe-cpu", "--data", tmp_path / "shards", "--out", out, *TINY_SWEEP,
        "--validation", write_chips(tmp_path / "chips"), "train.steps=100", "train.log_every=10",
        "train.checkpoint_every=50", "sweep={search: grid, concurrency: 1, early_stopping: false}",
        "sweep.space={optimiser.learning_rate: [1e30, 1e-3]}",
    ]  # fmt: skip
    process = subprocess.Popen(
        [sys.executable, "-m", "sarforge_platform", *command], start_new_session=True
    )
    try:
        wait_until(
            lambda: (out / "trials/0001/run.json").exists() or process.poll() is not None, "a trial"
        )
        family = descendants(process)
        os.killpg(process.pid, signal.SIGINT)
        assert process.wait(120) == 130
        wait_until(lambda: not any(map(is_alive, family)), "every process to end", 20)
    finally:
        kill_tree(process)
    before = read_trials(str(out))
    assert [trial.status for trial in before.values()] == ["failed", "running"]
    assert "Non-finite" in before[0].message
    failed_at = (out / "trials/0000/trial.json").stat().st_mtime_ns

    assert "different sweep" in cli(*command, "sweep.seed=1").error
    assert "best.yaml" in cli(*command).stdout
    assert [(t.number, t.status) for t in read_ranking(out).trials] == [
        (1, "finished"),
        (0, "failed"),
    ]
    assert (out / "trials/0000/trial.json").stat().st_mtime_ns == failed_at

    assert (
        cli(
            "pretrain",
            out / "best.yaml",
            "--data",
            tmp_path / "shards",
            "--out",
            tmp_path / "again",
        ).status
        == 0
    )
    assert_same_weights(tmp_path / "again", out)

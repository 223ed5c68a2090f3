"""Sweeps on real Ray Tune."""

import json
import os
import signal
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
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
scores = ValidationProbe(ValidationConfig(kind="despeckle", data=sys.argv[1])).score(model)
print(json.dumps(scores | {"imported_ray": "ray" in sys.modules, "recipe": model.info.recipe}))
"""


@pytest.mark.slow
def test_asha_stops_a_trial_and_the_winner_is_published_pulled_and_probed(
    ray_cluster, s3, cli, tmp_path
):
    bright = [
        replace(s, mask=(np.abs(s.pixels[0]) > 3).astype(np.uint8)) for s in speckled_samples(32)
    ]
    write_shard_set(f"{s3}/shards", bright)
    scene, free = tmp_path / "validation.npy", ray.available_resources()["CPU"]
    np.save(
        scene,
        np.block([[s.pixels[0] for s in speckled_samples(4, seed=row + 1)] for row in range(4)]),
    )
    # With next to no weight on despeckling, the second trial does not learn it.
    sweep = cli(
        "sweep", "merlin-multitask-cpu", "--data", f"{s3}/shards", "--out", f"{s3}/sweep", "--json",
        "--validation", scene, "probe.kind=despeckle", "data.patch=32", "method.lambda_height=0",
        "train={steps: 120, batch: 4}", "sweep={search: grid, concurrency: 1, probes: 2}",
        "sweep.space={method.lambda_despeckle: [1, 1e-15]}",
    ).json  # fmt: skip
    best, other = sweep["trials"]
    assert (best["status"], other["status"], sweep["share_saved"]) == ("finished", "stopped", 0.25)
    wait_until(lambda: ray.available_resources().get("CPU") == free, "resources to return", 30)
    assert cli("report", f"{s3}/sweep", "--out", tmp_path / "report.html").status == 0
    assert "against method.lambda_despeckle" in (tmp_path / "report.html").read_text()

    assert (
        cli("models", "publish", f"{s3}/sweep", "winner", "--registry", f"{s3}/registry").status
        == 0
    )
    variables = {"SARFORGE_REGISTRY": f"{s3}/registry", "SARFORGE_CACHE": str(tmp_path / "cache")}
    command = [sys.executable, "-c", PULL_AND_PROBE, scene]
    pulled = json.loads(subprocess.check_output(command, env=os.environ | variables))
    assert pulled["held_out_nll"] == pytest.approx(best["probes"][-1]["held_out_nll"], abs=1e-5)
    assert pulled["recipe"]["method"]["lambda_despeckle"] == 1 and not pulled["imported_ray"]


@pytest.mark.slow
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
        "method.network.pooling=mean",  # with its class token, so tiny a network nearly collapses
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

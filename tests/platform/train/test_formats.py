"""Runs, sweeps and checkpoints that earlier releases wrote still open whole."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file

import sarforge
from sarforge.core.settings import flatten
from sarforge.errors import ConfigError
from sarforge_eval.ranking import read_ranking
from sarforge_platform.recipe import load_recipe
from sarforge_platform.sweep import folder
from sarforge_platform.sweep.config import load_sweep
from sarforge_platform.train import run_folder
from sarforge_platform.train.job import Job
from sarforge_platform.train.launch import pretrain
from sarforge_platform.train.logs import read_metrics
from support.training import weights_of

FORMATS = Path(__file__).parents[2] / "formats"
SHARDS, SWEEP = FORMATS / "shards-v1", FORMATS / "sweep-v1"


def test_a_version_1_checkpoint_gives_the_embedding_it_gave_then():
    then = np.load(FORMATS / "checkpoint-v1/embedding.npz")
    model = sarforge.load(FORMATS / "checkpoint-v1")
    np.testing.assert_allclose(model.embed(then["image"]), then["embedding"], rtol=1e-3, atol=1e-3)


def resumed(saved, shards, tmp_path):
    run, steps = shutil.copytree(saved, tmp_path / "run"), []
    pretrain(load_recipe(run / "recipe.yaml"), shards, run, lambda r: steps.append(r["step"]))
    assert steps == [3, 4]
    return weights_of(run)


def test_a_paused_version_1_run_resumes(tmp_path):
    then = sarforge.load(FORMATS / "checkpoint-v1").network.state_dict()
    assert resumed(FORMATS / "run-v1", SHARDS, tmp_path).keys() == then.keys()


def test_a_paused_version_1_run_resumes_to_the_weights_it_would_have_reached_then(tmp_path):
    # This needs speckle: a sub-aperture of an empty band is rounding noise, which varies by CPU.
    sample = FORMATS / "run-v1-speckled"
    now = resumed(sample / "run", sample / "shards", tmp_path)
    assert_same_matrices(now, load_file(sample / "final.safetensors"))


def assert_same_matrices(now, then):
    matrices = [name for name in then if name.endswith("weight")]
    torch.testing.assert_close(
        [now[n] for n in matrices], [then[n] for n in matrices], rtol=0, atol=2e-4
    )


@pytest.mark.parametrize("name", ["merlin-cpu", "merlin-multitask-cpu", "unet-baseline-cpu"])
def test_a_retuned_recipe_resumes_a_version_1_run_as_it_began(name, tmp_path):
    then = json.loads((FORMATS / "recipes-v1.json").read_text())[name]
    info = json.loads((FORMATS / "run-v1/run.json").read_text()) | {"recipe": then}
    (tmp_path / "run.json").write_text(json.dumps(info))
    job = run_folder.as_started(Job.open(load_recipe(name), SHARDS, tmp_path))
    now, then = flatten(job.recipe.resolved()), flatten(then)
    computed = [key for key in then if key.startswith(("method", "optimiser", "train.steps"))]
    assert {key: now[key] for key in computed} == {key: then[key] for key in computed}
    assert job.recipe.method != load_recipe(name).method and not run_folder.check_out(job)


@pytest.mark.parametrize(
    ("name", "overrides", "conflict"),
    [("safe-general-cpu", [], " was "), ("safe-cpu", ["train.batch=3"], "train.batch was")],
)
def test_another_command_is_not_taken_for_a_version_1_runs_own(name, overrides, conflict):
    job = Job.open(load_recipe(name, overrides), SHARDS, FORMATS / "run-v1-commands/safe-cpu")
    assert conflict in run_folder.check_out(run_folder.as_started(job))[0]


def test_a_run_from_a_later_release_is_refused(tmp_path):
    run = shutil.copytree(FORMATS / "run-v1", tmp_path / "run")
    (run / "run.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(ConfigError, match="Upgrade SARForge"):
        pretrain(load_recipe(run / "recipe.yaml"), SHARDS, run)


def test_a_version_1_sweep_is_recognised_with_all_its_trials():
    overrides = ["sweep={search: grid, probes: 2, space: {method.lambda_entropy: [1, 2]}}"]
    sweep = load_sweep(
        FORMATS / "run-v1/recipe.yaml", [*overrides, "probe.shots=2"], "s3://example/chips"
    )
    sweep = folder.as_started(sweep, SWEEP)
    folder.check_out(sweep, Job.open(sweep.recipe({}), SHARDS, SWEEP))
    trials = folder.read_trials(str(SWEEP))
    assert [(t.values["method.lambda_entropy"], t.step) for t in trials.values()] == [
        (1, 4),
        (2, 4),
    ]
    assert sorted(read_ranking(SWEEP).trials, key=lambda t: t.number) == list(trials.values())


def test_a_version_1_multitask_sweep_goes_on_in_its_narrower_range(tmp_path):
    sweep, key = load_sweep("merlin-multitask-cpu", [], "city"), "method.lambda_despeckle"
    assert sweep.config.space[key].high > sweep.recipe({}).method.lambda_despeckle
    info = json.loads((SWEEP / "sweep.json").read_text())
    info["recipe"] = json.loads((FORMATS / "recipes-v1.json").read_text())["merlin-multitask-cpu"]
    info["recipe"]["probe"] = sweep.recipe({}).resolved()["probe"]
    info["sweep"] = sweep.config.model_dump()
    info["sweep"]["space"][key]["high"] = 10
    (tmp_path / "sweep.json").write_text(json.dumps(info))
    resumed = folder.as_started(sweep, tmp_path)
    assert resumed.config.model_dump() == info["sweep"]
    assert resumed.recipe({}).method.network.head_stride == 4


def test_the_command_that_began_a_version_1_run_finishes_it_as_it_began(tmp_path):
    """Both recipes have been corrected since: their flips, shifts, crops and rates differ."""
    for name in ("safe", "safe-cpu"):
        saved = FORMATS / "run-v1-commands" / name
        then = flatten(json.loads((saved / "run.json").read_text())["recipe"])
        job = run_folder.as_started(Job.open(load_recipe(name), SHARDS, saved))
        assert not run_folder.check_out(job)
        data, rates = job.recipe.data, job.recipe.optimiser
        assert (job.plan.batch, job.plan_version) == (then["train.batch"], 1)
        assert (data.patches_per_tile, data.crop, rates.scaling) == (1, "chips", "linear")
        assert job.recipe.method.views.flip == then["method.views.flip"]
    assert then["method.views.flip"] == "cols"


def test_a_paused_version_2_run_resumes_to_the_weights_it_would_have_reached_then(tmp_path):
    now = resumed(FORMATS / "run-v2/run", FORMATS / "run-v1-speckled/shards", tmp_path)
    assert_same_matrices(now, load_file(FORMATS / "run-v2/final.safetensors"))
    assert [record["step"] for record in read_metrics(tmp_path / "run")] == [1, 2, 3, 4]


def test_a_version_2_sweep_is_recognised():
    overrides = ["sweep={search: grid, space: {method.lambda_entropy: [1, 2]}}"]
    sweep = load_sweep(FORMATS / "run-v2/run/recipe.yaml", overrides, "s3://example/chips")
    job = Job.open(sweep.recipe({}), SHARDS, FORMATS / "sweep-v2")
    folder.check_out(sweep, job)
    with pytest.raises(ConfigError, match=r"train\.seed was 0"):
        folder.check_out(sweep, Job.open(sweep.recipe({"train.seed": 1}), SHARDS, job.out))

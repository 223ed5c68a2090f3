"""Which commands continue a run or a sweep, and with which settings."""

import pytest
import yaml

import sarforge
from sarforge.core.settings import merge, parse_overrides
from sarforge.errors import ConfigError, TrainingError
from sarforge_eval.ranking import Trial
from sarforge_platform import recipe as recipes
from sarforge_platform.recipe import load_recipe
from sarforge_platform.sweep import folder
from sarforge_platform.sweep.config import load_sweep
from sarforge_platform.train.job import Job
from sarforge_platform.train.launch import pretrain
from sarforge_platform.train.logs import read_metrics
from sarforge_platform.train.run_info import read_run
from support.shards import speckled_samples, write_shard_set
from support.training import TINY_SAFE, assert_same_weights, tiny_safe, weights_of

SHORT = "train.steps=2"


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    root = tmp_path_factory.mktemp("shards")
    write_shard_set(root, speckled_samples(16))
    return root


@pytest.fixture
def retune(tmp_path, monkeypatch):
    """Changes the built-in recipe "tiny", as a later release might."""
    file, tiny = tmp_path / "tiny.yaml", parse_overrides([*TINY_SAFE, SHORT])
    known = recipes.built_in_recipes() | {"tiny": str(file)}
    monkeypatch.setattr(recipes, "built_in_recipes", lambda: known)

    def write(*changes):
        file.write_text(yaml.dump(merge(tiny, parse_overrides(changes)) | {"extends": "safe-cpu"}))

    write()
    return write


def test_a_run_outlives_a_change_to_its_built_in_recipe(data, tmp_path, retune, caplog):
    run, own = tmp_path / "run", ["optimiser.warmup=0.5"]
    pretrain(load_recipe("tiny", own), data, tmp_path / "unbroken")
    pretrain(load_recipe("tiny", own), data, run, lambda record: True)
    retune("method.network.depth=1", "method.prototypes=4", "train.steps=9")

    for overrides, conflict in [
        ([], "optimiser.warmup was 0.5"),
        ([*own, "train.steps=9"], "train.steps was 2 and is now 9"),
    ]:
        with pytest.raises(ConfigError, match=conflict):
            pretrain(load_recipe("tiny", overrides), data, run)
    recipe = load_recipe("tiny", own)
    changed = recipe.model_copy(update={"train": recipe.train.model_copy(update={"batch": 4})})
    with pytest.raises(ConfigError, match=r"train\.batch was 8"):
        pretrain(changed, data, run)
    with pytest.raises(ConfigError, match="different run"):
        pretrain(load_recipe("safe-cpu", own), data, run)

    assert pretrain(load_recipe("tiny", [*own, "train.keep_checkpoints=1"]), data, run).step == 2
    assert_same_weights(run, tmp_path / "unbroken")
    assert "method.prototypes was 8 and is now 4" in caplog.text
    assert len(list((run / "checkpoints").iterdir())) == 1


def test_a_run_without_a_checkpoint_starts_again_with_other_settings(data, tmp_path):
    run, first, second = (tmp_path / name for name in ("run", "first", "second"))
    for seed, model in enumerate((first, second)):
        pretrain(tiny_safe("train.steps=1", f"train.seed={seed}"), data, model)
    with pytest.raises(TrainingError, match="Non-finite"):
        pretrain(tiny_safe("optimiser.learning_rate=1e30", f"train.init={first}"), data, run)
    (run / "notes.txt").write_text("mine")

    pretrain(tiny_safe(SHORT, "optimiser.learning_rate=1e-9", f"train.init={second}"), data, run)
    name = "backbone.blocks.0.attn.qkv.weight"
    assert weights_of(run)[name].allclose(weights_of(second)[name], atol=1e-5)
    assert read_run(run).steps == sarforge.load(run).info.steps == 2
    assert [record["step"] for record in read_metrics(run)] == [1, 2]
    assert (run / "notes.txt").exists()


def claimed(data, out, *overrides):
    sweep = folder.as_started(load_sweep("tiny", overrides, "chips"), out)
    folder.claim(sweep, Job.open(sweep.recipe({}), data, out))
    return sweep


def test_a_sweep_outlives_a_change_to_its_built_in_recipe(data, tmp_path, retune):
    before = claimed(data, tmp_path / "sweep")
    retune("method.prototypes=4", "sweep={space: {method.sinkhorn: [0, 1]}}")
    after = claimed(data, tmp_path / "sweep", "sweep.trials=2", "cluster.workers=3")
    assert (after.config.space, after.config.trials) == (before.config.space, 2)
    assert after.recipe({}) == before.recipe({"cluster.workers": 3})


def test_only_a_sweep_whose_trials_saved_nothing_is_replaced(data, tmp_path, retune):
    out = str(tmp_path / "sweep")
    claimed(data, out)
    folder.write_trial(out, Trial(number=0, values={}, status="failed"))
    claimed(data, out, "train.batch=4")
    assert not folder.read_trials(out)
    folder.write_trial(out, Trial(number=0, values={}, probes=[{"step": 1, "top1": 50}]))
    with pytest.raises(ConfigError, match=r"train\.batch was 4"):
        claimed(data, out)

"""A sweep's logic, without Ray."""

from threading import Event

import pytest

from sarforge.errors import ConfigError
from sarforge_eval.ranking import Ranking, Trial
from sarforge_platform.sweep.config import load_sweep
from sarforge_platform.sweep.search import propose
from sarforge_platform.sweep.trial import run_trial
from support.shards import speckled_samples, write_shard_set
from support.sweeps import tiny_sweep, write_chips

ENTROPY = "method.lambda_entropy"


def ended(number, *scores, status="finished", values=None):
    probes = [{"step": 10 * (i + 1), "top1": score} for i, score in enumerate(scores)]
    return Trial(number=number, values=values or {}, status=status, steps=40, probes=probes)


def test_a_recipe_without_a_space_gets_its_methods_built_in_one():
    sweep = load_sweep("merlin-multitask-cpu", ["sweep.trials=3"], "city")
    assert set(sweep.config.space) == {
        f"method.lambda_{t}" for t in ("segmentation", "height", "despeckle")
    }
    assert (sweep.config.count, sweep.objective, sweep.higher_is_better) == (3, "combined", True)
    assert list(load_sweep("safe", [], "chips").config.space) == [ENTROPY]


def test_a_grid_visits_every_point_once_and_reaches_the_recipe():
    overrides = [
        "sweep={search: grid, space: {method.head: [[8], [8, 8]]}}",
        "sweep.space.train.seed=[1, 2]",
    ]
    sweep = load_sweep("safe", overrides, "chips")
    recipes = [sweep.recipe(propose(sweep, number, [])) for number in range(sweep.config.count)]
    assert [(r.method.head, r.train.seed) for r in recipes] == [
        ((8,), 1),
        ((8,), 2),
        ((8, 8), 1),
        ((8, 8), 2),
    ]


def test_optuna_closes_in_on_the_best_value_and_random_search_does_not():
    def late_errors(search):
        sweep = load_sweep(
            "safe",
            [f"sweep={{search: {search}, space: {{{ENTROPY}: {{low: 0, high: 10}}}}}}"],
            "chips",
        )
        trials = []
        for number in range(25):
            values = propose(sweep, number, trials)
            trials.append(ended(number, -abs(values[ENTROPY] - 7), values=values))
        assert propose(sweep, 24, trials[:24]) == values
        return sorted(-trial.score("top1") for trial in trials[10:])

    assert late_errors("optuna")[7] < 1 < late_errors("random")[7]


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("sweep.objective=loss", "depends on the λ weights"),
        ("sweep.objective=loss/entropy", "depends on the λ weights"),
        ("sweep.objective=top2", "Did you mean 'top1'"),
        ("sweep.space={method.lambda_entrpy: [1]}", "Did you mean 'lambda_entropy'"),
        ("sweep.space={probe.shots: [1, 5]}", "scored alike"),
        ("sweep.space={train.seed: 3}", "list of values"),
        ("sweep.space={train.seed: {low: 3, high: 1}}", "low must be below high"),
        ("sweep={search: grid, space: {optimiser.clip: {low: 1, high: 2}}}", "a grid needs a list"),
    ],
)
def test_a_bad_sweep_is_refused_with_the_reason(override, message):
    with pytest.raises(ConfigError, match=message):
        load_sweep("safe", [override], "chips")


def test_a_sweep_refuses_to_rank_on_a_test_split(cli, tmp_path):
    write_shard_set(tmp_path / "shards", speckled_samples(8))
    write_chips(tmp_path / "test")
    arguments = ["sweep", "safe-cpu", "--data", tmp_path / "shards", "--out", tmp_path / "out"]
    assert "--validation" in cli(*arguments).error
    assert "test split" in cli(*arguments, "--validation", tmp_path / "test").error
    assert not (tmp_path / "out").exists()


def test_finished_trials_rank_first_and_savings_count_the_steps_not_run():
    trials = [
        ended(0, 99, status="collapsed"),
        ended(1, 90, status="stopped"),
        ended(2, 1, 2, 3, 50),
        ended(3, 1, 2, 3, 60),
        ended(4, 1, 2, status="stopped"),
    ]
    ranking = Ranking.of(trials, "top1", higher_is_better=True)
    assert [trial.number for trial in ranking.trials] == [3, 2, 4, 1, 0]
    assert ranking.share_saved == (30 + 20) / 160
    assert Ranking.of(trials, "top1", higher_is_better=False).best.number == 2


def test_a_collapsed_trial_is_recorded_and_not_trained_to_its_end(tmp_path):
    blank = speckled_samples(8)
    for sample in blank:
        sample.pixels[:] = 1
    write_shard_set(tmp_path, blank)
    sweep = tiny_sweep(write_chips(tmp_path / "chips"))
    trial = run_trial(
        sweep, Trial(number=0, values={}), str(tmp_path), str(tmp_path), print, Event()
    )
    assert (trial.status, trial.step, trial.steps) == ("collapsed", 4, 8)
    assert "effective_rank" in trial.message

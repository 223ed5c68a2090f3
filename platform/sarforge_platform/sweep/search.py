"""Which values a trial takes. A function of its number and of the trials before it, so a sweep
continues from its folder alone.
"""

import itertools
from collections.abc import Iterable
from typing import Any

import optuna
from optuna import distributions, samplers

from sarforge_eval.ranking import Trial
from sarforge_platform.sweep.config import Range, Sweep

_RANDOM_TRIALS_FIRST = 5


def _distribution(dimension: list[Any] | Range) -> distributions.BaseDistribution:
    if isinstance(dimension, list):  # by index, since Optuna takes only plain values
        return distributions.CategoricalDistribution(range(len(dimension)))
    if dimension.integer:
        return distributions.IntDistribution(int(dimension.low), int(dimension.high), dimension.log)
    return distributions.FloatDistribution(dimension.low, dimension.high, dimension.log)


def propose(sweep: Sweep, number: int, earlier: Iterable[Trial]) -> dict[str, Any]:
    """The value of each searched key in trial `number`."""
    space = sweep.config.space
    lists = {key: dimension for key, dimension in space.items() if isinstance(dimension, list)}
    if sweep.config.search == "grid":
        values = next(itertools.islice(itertools.product(*lists.values()), number, None))
        return dict(zip(lists, values, strict=True))
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    seed = (sweep.config.seed * 100_003 + number) % 2**32
    sampler: samplers.BaseSampler = samplers.RandomSampler(seed)
    if sweep.config.search == "optuna":
        sampler = samplers.TPESampler(n_startup_trials=_RANDOM_TRIALS_FIRST, seed=seed)
    study = optuna.create_study(
        sampler=sampler, direction="maximize" if sweep.higher_is_better else "minimize"
    )
    shapes = {key: _distribution(dimension) for key, dimension in space.items()}
    for trial in earlier:
        if (
            trial.status in ("finished", "stopped")
            and (score := trial.score(sweep.objective)) is not None
        ):
            point = {k: lists[k].index(v) if k in lists else v for k, v in trial.values.items()}
            study.add_trial(
                optuna.trial.create_trial(params=point, distributions=shapes, value=score)
            )
    return {k: lists[k][v] if k in lists else v for k, v in study.ask(shapes).params.items()}

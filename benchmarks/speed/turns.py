"""Timing contestants in turns, so that a slow spell of the machine falls on all of them."""

import time
from collections.abc import Callable, Mapping, Sequence

import numpy as np


def in_turns(
    contestants: Mapping[str, Callable[[], object]],
    rounds: int,
    clock: Callable[[], float] = time.perf_counter,
) -> dict[str, np.ndarray]:
    """Each one's seconds in each round. The order is reversed from one round to the next."""
    seconds = {name: np.empty(rounds) for name in contestants}
    for index in range(rounds):
        for name in list(contestants)[:: (-1) ** index]:
            start = clock()
            contestants[name]()
            seconds[name][index] = clock() - start
    return seconds


def spread(values: Sequence[float] | np.ndarray, digits: int = 2) -> str:
    """The median and the range."""
    median, low, high = (f"{v:,.{digits}f}" for v in np.percentile(values, [50, 0, 100]))
    return f"{median} ({low} to {high})"

"""Which samples make step t. It follows from the manifest, the seed and t, and from nothing else.

A step has `batch` slots. Each source (a sensor, or its labelled or unlabelled part) fills a share
of them from its own endless sequence: every epoch its shards are shuffled and taken a window at a
time. A window's samples are dealt, in stored order, to its slots from left to right, and within a
slot to its steps at random. Every step thus draws on all shards of the window, while a worker,
which owns adjacent slots, reads only a few. No part of the plan depends on the number of workers.
"""

import heapq
import itertools
import zlib
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sarforge.data.shards.manifest import Manifest, ShardInfo
from sarforge.errors import ConfigError, suggest
from sarforge_platform.stream.config import DataConfig

_WEIGHT_UNITS = 2**24


@dataclass(frozen=True, eq=False)
class Source:
    sensor: str
    shards: list[ShardInfo]
    share: float
    """Of each batch."""


@dataclass(frozen=True, eq=False)
class Visit:
    """What one worker needs from one shard: sample `indices[i]` fills `slots[i]` of `steps[i]`."""

    source: int
    shard: int
    """Index among the source's shards."""
    indices: np.ndarray
    steps: np.ndarray
    slots: np.ndarray


def _sensor_weights(manifest: Manifest, config: DataConfig) -> dict[str, float]:
    sizes: dict[str, float] = defaultdict(float)
    for shard in manifest.shards:
        sizes[shard.sensor] += shard.samples
    if config.weights is None:
        return {name: size ** (1 - config.balance) for name, size in sizes.items()}
    for name in config.weights:
        if name not in sizes:
            raise ConfigError(
                f"data.weights: the data has no sensor '{name}'. {suggest(name, sizes)}"
            )
    if unnamed := sorted(sizes.keys() - config.weights.keys()):
        raise ConfigError(
            f"data.weights: no weight for {', '.join(unnamed)}. Give one, or 0 to leave it out."
        )
    return config.weights


def _sources(manifest: Manifest, config: DataConfig) -> list[Source]:
    weights, wanted = _sensor_weights(manifest, config), config.labelled_share
    groups: dict[tuple[str, bool], list[ShardInfo]] = defaultdict(list)
    sizes: dict[str, int] = defaultdict(int)
    for shard in manifest.shards:
        if weights[shard.sensor] > 0:
            groups[shard.sensor, wanted is not None and shard.is_labelled].append(shard)
            sizes[shard.sensor] += shard.samples
    if not groups:
        raise ConfigError(
            "data.weights: every sensor has weight 0, so there is nothing to train on."
        )
    mass = {
        (sensor, labelled): weights[sensor] * sum(shard.samples for shard in shards) / sizes[sensor]
        for (sensor, labelled), shards in sorted(groups.items())
    }
    totals = {flag: sum(m for (_, f), m in mass.items() if f == flag) for flag in (False, True)}
    if wanted and not totals[True]:
        raise ConfigError(
            f"data.labelled_share is {wanted}, but no sample has a mask or heights. "
            "Ingest with --masks or --heights."
        )
    labelled_share = (wanted or 0.0) if totals[False] else 1.0
    parts = {True: labelled_share, False: 1 - labelled_share}
    return [
        Source(sensor, groups[sensor, flag], parts[flag] * m / totals[flag])
        for (sensor, flag), m in mass.items()
        if parts[flag] > 0
    ]


class Plan:
    def __init__(self, manifest: Manifest, config: DataConfig, batch: int, seed: int) -> None:
        self.sources = _sources(manifest, config)
        self.batch = batch
        self.seed = seed
        self.window = config.shuffle_shards or max(8, batch // 16)
        self._units = [max(1, round(source.share * _WEIGHT_UNITS)) for source in self.sources]

    @property
    def samples(self) -> int:
        """In one epoch."""
        return sum(shard.samples for source in self.sources for shard in source.shards)

    def _drawn(self, source: int, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Samples drawn before each of `steps`: from `source`, and from the sources ahead of it."""
        total = steps * self.batch
        rest, units_left = total, sum(self._units)
        for units in self._units[:source]:
            rest, units_left = rest - rest * units // units_left, units_left - units
        return rest * self._units[source] // units_left, total - rest

    def _places(self, source: int, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The step and the slot of each position in a source's sequence."""
        per_step = self.batch * self._units[source] / sum(self._units)
        slack = len(self.sources) + 1  # each source ahead rounds by less than one sample
        low = np.maximum((positions - slack) / per_step - 1, 0).astype(np.int64)
        high = ((positions + slack) / per_step + 2).astype(np.int64)
        while (high - low > 1).any():
            middle = (low + high) // 2
            reached = self._drawn(source, middle)[0] <= positions
            low, high = np.where(reached, middle, low), np.where(reached, high, middle)
        own, ahead = self._drawn(source, low)
        return low, self._drawn(source, low + 1)[1] - ahead + positions - own

    def _windows(self, source: int, start: int) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """The first position, the shards and their sizes, of each window from position `start`."""
        sizes = np.array([shard.samples for shard in self.sources[source].shards])
        per_epoch, count = int(sizes.sum()), -(-len(sizes) // self.window)
        for epoch in itertools.count(start // per_epoch):
            position = epoch * per_epoch
            for shards in np.array_split(
                self._rng(source, 0, epoch).permutation(len(sizes)), count
            ):
                first, position = position, position + int(sizes[shards].sum())
                if position > start:
                    yield first, shards, sizes[shards]

    def _rng(self, source: int, *purpose: int) -> np.random.Generator:
        sensor = zlib.crc32(self.sources[source].sensor.encode())
        return np.random.default_rng([self.seed, sensor, source, *purpose])

    def _source_visits(self, source: int, wanted: range, own: range) -> Iterator[Visit]:
        start, stop = self._drawn(source, np.array([wanted.start, wanted.stop]))[0].tolist()
        for first, shards, sizes in self._windows(source, start):
            if first >= stop:
                return
            rng, count = self._rng(source, 1, first), int(sizes.sum())
            steps, slots = self._places(source, first + np.arange(count))
            # Turning the window changes which samples share a slot, and so can never share a step.
            dealt = np.roll(np.lexsort((rng.random(count), slots)), rng.integers(count))
            steps, slots = steps[dealt], slots[dealt]
            mine = (own.start <= slots) & (slots < own.stop)
            mine &= (wanted.start <= steps) & (steps < wanted.stop)
            visits = []
            for shard, size, end in zip(shards, sizes, np.cumsum(sizes), strict=True):
                if len(indices := np.flatnonzero(mine[end - size : end])):
                    at = indices + (end - size)
                    visits.append(Visit(source, int(shard), indices, steps[at], slots[at]))
            yield from sorted(visits, key=_first_step)

    def slots(self, rank: int, workers: int) -> range:
        return range(rank * self.batch // workers, (rank + 1) * self.batch // workers)

    def visits(self, steps: range, rank: int = 0, workers: int = 1) -> Iterator[Visit]:
        """One worker's reads for `steps`, in the order it needs them, planned lazily."""
        own = self.slots(rank, workers)
        each = (self._source_visits(source, steps, own) for source in range(len(self.sources)))
        return heapq.merge(*each, key=_first_step)


def _first_step(visit: Visit) -> int:
    return int(visit.steps.min())

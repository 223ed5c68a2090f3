"""Which samples make step t. It follows from the manifest, the seed and t, and from nothing else.

A step has `batch` slots. Each source (a sensor, or its labelled or unlabelled part) fills a share
of them from its own endless sequence: every epoch its shards are shuffled and taken a window at a
time. A window's samples are dealt, in stored order, to its slots from left to right, and within a
slot to its steps at random. Every step thus draws on all shards of the window, while a worker,
which owns adjacent slots, reads only a few. No part of the plan depends on the number of workers.

The order has a version, which a run keeps for life. Version 2 differs from 1 only for batches over
128 and for several patches from a tile: a source's window follows its share of the batch, and a
worker deals its own slots alone, so neither its reads nor its planning grow with the cluster.
"""

import heapq
import itertools
import math
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from operator import itemgetter

import numpy as np

from sarforge.data.shards.manifest import Manifest
from sarforge_platform.stream.config import DataConfig
from sarforge_platform.stream.mix import Source as Source
from sarforge_platform.stream.mix import mix_sources

PLAN_VERSION = 2
_WEIGHT_UNITS = 2**24
_SLOTS_PER_SHARD = 16
_SMALL_BATCH = 128
_Deal = tuple[np.ndarray, np.ndarray, np.ndarray]
"""A worker's patches of a window, as rising indices, with the step and the slot of each."""


@dataclass(frozen=True, eq=False)
class Visit:
    """What one worker needs from one shard: sample `indices[i]` fills `slots[i]` of `steps[i]`."""

    source: int
    shard: int
    """Index among the source's shards."""
    indices: np.ndarray
    steps: np.ndarray
    slots: np.ndarray


def worker_slots(batch: int, rank: int, workers: int, passes: int = 1) -> range:
    """A worker's part of a batch. Parts are multiples of `passes`, and as equal as that allows."""
    units = batch // passes
    return range(rank * units // workers * passes, (rank + 1) * units // workers * passes)


def _scaled(values: np.ndarray, numerator: int, denominator: int) -> np.ndarray:
    """⌊values × numerator / denominator⌋, without a product that would overflow in a long run."""
    whole, rest = np.divmod(values, denominator)
    return whole * numerator + rest * numerator // denominator


def _mixed(values: np.ndarray) -> np.ndarray:
    """SplitMix64's hash of each uint64."""
    values = (values ^ values >> 30) * 0xBF58476D1CE4E5B9
    values = (values ^ values >> 27) * 0x94D049BB133111EB
    return values ^ values >> 31


class Plan:
    """`drawn` is the number of samples in the whole run, which `data.max_repeats` needs."""

    def __init__(
        self,
        manifest: Manifest,
        config: DataConfig,
        batch: int,
        seed: int,
        version: int = PLAN_VERSION,
        passes: int = 1,
        drawn: float | None = None,
    ) -> None:
        self.sources = mix_sources(manifest, config, drawn)
        self.batch, self.seed, self.passes = batch, seed, passes
        self.patches_per_tile = max(source.patches_per_tile for source in self.sources)
        """The most of any source."""
        is_large = version > 1 and batch > _SMALL_BATCH
        self._deals_own_slots = is_large or self.patches_per_tile > 1
        self.windows = [
            config.shuffle_shards
            or (
                max(2, math.ceil(source.share * batch / _SLOTS_PER_SHARD))
                if is_large
                else max(8, batch // _SLOTS_PER_SHARD)
            )
            for source in self.sources
        ]
        """How many shards of each source are shuffled together."""
        self._units = [max(1, round(source.share * _WEIGHT_UNITS)) for source in self.sources]

    @property
    def samples(self) -> int:
        """In one epoch."""
        return sum(source.samples for source in self.sources)

    def _drawn(self, source: int, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Samples drawn before each of `steps`: from `source`, and from the sources ahead of it."""
        total = steps * self.batch
        rest, units_left = total, sum(self._units)
        for units in self._units[:source]:
            rest, units_left = rest - _scaled(rest, units, units_left), units_left - units
        return _scaled(rest, self._units[source], units_left), total - rest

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
        """Each window from position `start`: its first position, its shards and their patches."""
        sizes = self.sources[source].column("samples") * self.sources[source].patches_per_tile
        per_epoch, count = int(sizes.sum()), -(-len(sizes) // self.windows[source])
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

    def _deal_window(self, source: int, first: int, count: int, own: range) -> _Deal:
        rng = self._rng(source, 1, first)
        steps, slots = self._places(source, first + np.arange(count))
        # Rotating the window changes which samples share a slot, and so can never share a step.
        dealt = np.roll(np.lexsort((rng.random(count), slots)), rng.integers(count))
        steps, slots = steps[dealt], slots[dealt]
        patches = np.flatnonzero((own.start <= slots) & (slots < own.stop))
        return patches, steps[patches], slots[patches]

    def _deal_own_slots(self, source: int, first: int, count: int, own: range) -> _Deal:
        """Deals as `_deal_window` does, with a hash for its shuffle so that no other slot matters.

        The patches of a tile are adjacent, so they fall in one slot and in different steps.
        """
        rng = self._rng(source, 1, first)
        first_step, last_step = self._places(source, np.array([first, first + count - 1]))[0]
        drawn, ahead = self._drawn(source, np.arange(first_step, last_step + 2))
        # In each step, the window fills the slots from `low` up to `high`.
        bounds, slot_of_zero = drawn.clip(first, first + count), np.diff(ahead) - drawn[:-1]
        low, high = bounds[:-1] + slot_of_zero, bounds[1:] + slot_of_zero
        dealt_before = int((np.clip(own.start, low, high) - low).sum())
        columns = np.arange(max(own.start, low.min()), min(own.stop, high.max()))
        rows, at = np.nonzero((low[:, None] <= columns) & (columns < high[:, None]))
        steps, slots = first_step + rows, columns[at]
        places = (steps * self.batch + slots + rng.integers(2**62)).astype(np.uint64)
        order = np.lexsort((_mixed(places), slots))
        patches = (dealt_before + rng.integers(count) + np.arange(len(order))) % count
        stored = np.argsort(patches)
        return patches[stored], steps[order[stored]], slots[order[stored]]

    def _source_visits(
        self, source: int, wanted: range, own: range
    ) -> Iterator[tuple[int, Visit | None]]:
        """Each visit after its first step. None marks a window's start, so that merging sources
        never waits for a visit to one that has no slot among `own`.
        """
        deal = self._deal_own_slots if self._deals_own_slots else self._deal_window
        start, stop = self._drawn(source, np.array([wanted.start, wanted.stop]))[0].tolist()
        for first, shards, sizes in self._windows(source, start):
            if first >= stop:
                return
            yield int(self._places(source, np.array([first]))[0][0]), None
            patches, steps, slots = deal(source, first, int(sizes.sum()), own)
            kept = (wanted.start <= steps) & (steps < wanted.stop)
            patches, steps, slots = patches[kept], steps[kept], slots[kept]
            offsets = np.concatenate([[0], np.cumsum(sizes)])
            bounds, visits = np.searchsorted(patches, offsets), []
            for index in np.flatnonzero(np.diff(bounds)):
                at = slice(bounds[index], bounds[index + 1])
                samples = (patches[at] - offsets[index]) // self.sources[source].patches_per_tile
                visit = Visit(source, int(shards[index]), samples, steps[at], slots[at])
                visits.append((int(visit.steps.min()), visit))
            yield from sorted(visits, key=itemgetter(0))

    def slots(self, rank: int, workers: int) -> range:
        return worker_slots(self.batch, rank, workers, self.passes)

    def visits(self, steps: range, rank: int = 0, workers: int = 1) -> Iterator[Visit]:
        """One worker's reads for `steps`, in the order it needs them, planned lazily."""
        own = self.slots(rank, workers)
        each = (self._source_visits(source, steps, own) for source in range(len(self.sources)))
        return (visit for _, visit in heapq.merge(*each, key=itemgetter(0)) if visit is not None)

    def shards_held(self, workers: int) -> int:
        """About how many shards a worker draws on at once."""
        pairs = zip(self.windows, self.sources, strict=True)
        return math.ceil(sum(min(window, len(s.members)) for window, s in pairs) / workers) + 1

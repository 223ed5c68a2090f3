"""The mix of a batch: each source's share of it, and how many patches are cut from its tiles."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from sarforge.data.shards.manifest import Manifest, SensorInfo, ShardInfo, ShardTable
from sarforge.data.shards.sample import LABEL_LAYERS
from sarforge.errors import ConfigError, suggest
from sarforge_platform.stream.config import MAX_PATCHES_PER_TILE, DataConfig

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Source:
    """A sensor's shards, or their labelled or unlabelled part."""

    sensor: str
    table: ShardTable
    members: np.ndarray
    """The rows of `table` that belong to this source."""
    share: float
    """Of each batch."""
    patches_per_tile: int = 1

    def shard(self, index: int) -> ShardInfo:
        return self.table[self.members[index]]

    def column(self, name: str) -> np.ndarray:
        return self.table.rows[name][self.members]

    @property
    def samples(self) -> int:
        return int(self.column("samples").sum())

    @property
    def layers(self) -> set[str]:
        kinds = np.unique(self.column("kind"))
        return {layer for kind in kinds for layer in self.table.kinds[kind][1]}


def looks_of(manifest: Manifest, config: DataConfig) -> tuple[str, ...]:
    """Those of `data.looks` that the data has, with several channels and no names for them."""
    sensors = ((name, manifest.sensors.get(name)) for name in config.looks)
    return tuple(name for name, s in sensors if s and s.channels > 1 and not any(s.polarisations))


def _with_share(
    weights: dict[str, float], names: set[str], share: float | None
) -> dict[str, float]:
    """With `share` of the whole for `names`, unless they are all or none of the sensors."""
    if not share or not 0 < len(names) < len(weights):
        return weights
    for group, part in ((names, share), (weights.keys() - names, 1 - share)):
        total = sum(weights[name] for name in sorted(group))
        weights = weights | {name: part * weights[name] / total for name in group}
    return weights


def _sensor_weights(
    manifest: Manifest, sizes: dict[str, int], config: DataConfig
) -> dict[str, float]:
    if config.weights is None:
        weights = {name: size ** (1 - config.balance) for name, size in sizes.items()}
        several = {name for name in sizes if manifest.sensors[name].channels > 1}
        weights = _with_share(weights, several, config.multichannel_share)
        looks = sizes.keys() & looks_of(manifest, config)
        return _with_share(weights, looks, config.looks_share)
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


def capped_shares(
    total: float, weights: Mapping[T, float], caps: Mapping[T, float]
) -> dict[T, float]:
    """`total`, in proportion to `weights`. What a cap cuts off goes to the others."""
    shares, weight_left = {}, sum(weights.values())
    for key in sorted(weights, key=lambda key: caps[key] / weights[key]):
        shares[key] = min(total * weights[key] / weight_left, caps[key])
        total, weight_left = total - shares[key], weight_left - weights[key]
    return shares


def _patches_per_tile(sensor: SensorInfo, config: DataConfig) -> int:
    if config.tile_coverage is None:
        return config.patches_per_tile
    shapes, patch = sample_shapes(sensor), config.patch
    pixels = sum(n * max(rows, patch) * max(cols, patch) for (rows, cols), n in shapes.items())
    fitting = pixels / sum(shapes.values()) / patch**2 if shapes else 1
    wanted = round(config.tile_coverage * fitting)
    return min(max(wanted, config.patches_per_tile), MAX_PATCHES_PER_TILE)


def sample_shapes(sensor: SensorInfo) -> dict[tuple[int, int], int]:
    """The number of a sensor's samples that have each count of rows and columns."""
    sides = ((shape.split("×"), n) for shape, n in sensor.statistics.get("shapes", {}).items())
    return {(int(rows), int(cols)): n for (rows, cols), n in sides}


def mix_sources(manifest: Manifest, config: DataConfig, drawn: float | None = None) -> list[Source]:
    """The sources of a run that draws `drawn` samples in all, if that is known."""
    table, wanted = manifest.table, config.labelled_share
    kinds: dict[tuple[str, bool], list[int]] = defaultdict(list)
    for kind, (sensor, layers) in enumerate(table.kinds):
        is_labelled = any(layer in LABEL_LAYERS for layer in layers)
        kinds[sensor, wanted is not None and is_labelled].append(kind)
    groups = {key: np.flatnonzero(np.isin(table.rows["kind"], own)) for key, own in kinds.items()}
    counts = {key: int(table.rows["samples"][rows].sum()) for key, rows in groups.items()}
    sizes: dict[str, int] = defaultdict(int)
    for (sensor, _), count in counts.items():
        sizes[sensor] += count
    weights = _sensor_weights(manifest, sizes, config)
    if drawn and config.max_repeats and config.weights is None:
        most = max(config.max_repeats / drawn, 1 / sum(sizes.values()))
        weights = capped_shares(1.0, weights, {name: most * size for name, size in sizes.items()})
    groups = {key: rows for key, rows in groups.items() if weights[key[0]] > 0}
    if not groups:
        raise ConfigError(
            "data.weights: every sensor has weight 0, so there is nothing to train on."
        )
    mass = {
        (sensor, labelled): weights[sensor] * counts[sensor, labelled] / sizes[sensor]
        for sensor, labelled in sorted(groups)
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
        Source(
            sensor,
            table,
            groups[sensor, flag],
            parts[flag] * m / totals[flag],
            _patches_per_tile(manifest.sensors[sensor], config),
        )
        for (sensor, flag), m in mass.items()
        if parts[flag] > 0
    ]

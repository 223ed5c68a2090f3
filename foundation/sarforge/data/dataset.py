"""A shard set as a PyTorch dataset, for training code of your own. Imports no Ray."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any, Literal

import numpy as np
import torch
import torch.distributed as dist
from torch.utils.data import IterableDataset, get_worker_info

from sarforge import storage
from sarforge.data.channels import common_layouts
from sarforge.data.patches import PatchFormat, cut_patch, empty_block
from sarforge.data.shards.manifest import ShardInfo, ShardTable, read_manifest
from sarforge.data.shards.sample import LABEL_LAYERS, UNLABELLED
from sarforge.data.shards.tar import Members, read_members
from sarforge.errors import ConfigError, DataError, suggest

_CROPS = ("random", "centre", "chips")
_MAX_PATCH = 4096
Piece = tuple[int, range]
"""A shard's number, and a run of places in this epoch's order of its samples."""


class ShardDataset(IterableDataset[dict[str, Any]]):
    """The samples of a shard set as square patches, for a plain `DataLoader`.

    The dataset shuffles, and splits itself over the loader's workers and the ranks of
    `torch.distributed`, so give the loader neither `shuffle` nor a sampler. An epoch holds each
    sample once. Call `set_epoch` before each epoch, or it repeats the last one's order and crops.

    Every item is a dict with the same keys and shapes:

    | Key | Content |
    |---|---|
    | `image` | (channels, patch, patch) linear amplitude in the sensor's units |
    | `level` | The sensor's level. Give it to the backbone beside the image |
    | `valid` | (patch, patch) bool. False at nodata and padding, where `image` is reflected |
    | `sensor`, `id` | The names of the sensor and of the sample |
    | `mask` | (patch, patch) index into `classes`, or −1 if unlabelled. Only if the set has masks |
    | `height` | (patch, patch) metres, or NaN if unknown. Only if the set has heights |
    | `label` | Index into `chip_classes`, or −1 if it has none. Only if the set has chip classes |

    Args:
        uri: A shard set that `sarforge ingest` wrote, in a folder or an object store.
        patch: The side of each item. A smaller sample is padded by reflection.
        crop: "random", "centre", or "chips" for the centre of a chip and a random part of a tile.
        shuffle: With False, samples come in the stored order.
        seed: Sets the order and the crops, together with the epoch. It must be equal on all ranks.
        sensors: The sensors to use. By default, all.
        labelled: With True, only samples that have a mask or heights are used.
        polarisations: The channels to give, in this order. By default all, in the order that most
            samples have. A sample with fewer channels than others has them repeated.
        phase: With True, `image` is complex.
        batch_size: The loader's. If it is given, workers get whole batches, so that
            `len(loader)` is exact and only an epoch's last batch is short.
        equal_ranks: Repeat up to `world_size − 1` samples, so that all ranks get as many batches.
            Training needs that, or a rank waits for ever. Turn it off to score each sample once.
        shuffle_shards: How many shards a worker holds in memory and shuffles together.
        rank: This process's rank. By default, that of `torch.distributed`.
        world_size: The number of ranks. By default, that of `torch.distributed`.
    """

    classes: tuple[str, ...]
    """The name of each value of "mask"."""
    chip_classes: tuple[str, ...]
    """The name of each value of "label"."""
    levels: dict[str, float]
    """The level of each sensor. Use the same one when you apply what you trained."""

    def __init__(
        self,
        uri: storage.Uri,
        patch: int = 64,
        *,
        crop: Literal["random", "centre", "chips"] = "random",
        shuffle: bool = True,
        seed: int = 0,
        sensors: Sequence[str] | None = None,
        labelled: bool = False,
        polarisations: Sequence[str] = (),
        phase: bool = False,
        batch_size: int = 1,
        equal_ranks: bool = True,
        shuffle_shards: int = 8,
        rank: int | None = None,
        world_size: int | None = None,
    ) -> None:
        _require(1 <= patch <= _MAX_PATCH, f"patch is 1 to {_MAX_PATCH} pixels, not {patch}.")
        _require(crop in _CROPS, f"there is no crop '{crop}'. {suggest(crop, _CROPS)}")
        _require(min(batch_size, shuffle_shards) >= 1, "batch_size and shuffle_shards start at 1.")
        _require(seed >= 0, "seed must not be negative.")
        self._ranks = None if rank is None or world_size is None else (rank, world_size)
        _require(
            0 <= self._ranks[0] < self._ranks[1] if self._ranks else rank is world_size is None,
            "give both rank and world_size, with 0 <= rank < world_size.",
        )
        self.uri, manifest = storage.absolute(uri), read_manifest(uri)
        wanted = [sensors] if isinstance(sensors, str) else sensors or list(manifest.sensors)
        for name in wanted:
            hint = suggest(name, manifest.sensors)
            _require(name in manifest.sensors, f"the set has no sensor '{name}'. {hint}")
        table = manifest.table
        kinds = {
            number: (sensor, layers)
            for number, (sensor, layers) in enumerate(table.kinds)
            if sensor in wanted and (set(layers) & set(LABEL_LAYERS) or not labelled)
        }
        self._shards = ShardTable(table.rows[np.isin(table.rows["kind"], [*kinds])], table.kinds)
        if not self._shards:
            raise self._unsuitable(f"has no {'labelled ' * labelled}samples of {', '.join(wanted)}")
        used = {name: manifest.sensors[name] for name, _ in kinds.values()}
        if phase and (real := [name for name, s in used.items() if s.kind != "complex"]):
            raise self._unsuitable(f"has no phase for {', '.join(real)}. Choose other `sensors`")
        self.classes = manifest.classes
        # Those of all sensors, so that a label means the same whichever are chosen.
        counts = (s.statistics.get("chip_classes", {}) for s in manifest.sensors.values())
        self.chip_classes = tuple(sorted({name for count in counts for name in count}))
        self.levels = {name: sensor.level for name, sensor in used.items()}
        self._polarisations = tuple(
            polarisations.split(",") if isinstance(polarisations, str) else polarisations
        )
        repeats = len(self._polarisations) - len(set(self._polarisations))
        _require(not repeats, "name each of the polarisations once.")
        for name, sensor in used.items():
            for names in sensor.layouts:
                self._picked(names, f"the sensor '{name}'")
        stored = {layer for _, layers in kinds.values() for layer in layers}
        self._format = PatchFormat(
            patch=patch,
            crop=crop,
            channels=max(sensor.channels for sensor in used.values()),
            is_complex=any(sensor.kind == "complex" for sensor in used.values()),
            layers=tuple(layer for layer in LABEL_LAYERS if layer in stored),
            levels=dict.fromkeys(used, 1.0),  # the backbone divides by the level
            layouts=common_layouts(sensor.layouts for sensor in used.values()),
        )
        self._shuffle, self._seed, self._phase = shuffle, seed, phase
        self._batch_size, self._equal_ranks = batch_size, equal_ranks
        self._window = shuffle_shards if shuffle else 1
        self._parent_ranks = (0, 1)
        # In shared memory, so that `set_epoch` reaches a loader's persistent workers.
        self._epoch = torch.zeros((), dtype=torch.int64).share_memory_()

    def set_epoch(self, epoch: int) -> None:
        """Choose the order and the crops of the next pass. Call it on every rank."""
        _require(epoch >= 0, "an epoch must not be negative.")
        self._epoch.fill_(epoch)

    def __len__(self) -> int:
        """The number of items that this rank gets in an epoch."""
        return len(self._share())

    def __iter__(self) -> Iterator[dict[str, Any]]:
        share, worker, size = self._share(), get_worker_info(), self._batch_size
        if worker is not None:
            batches = _part(-(-len(share) // size), worker.id, worker.num_workers)
            share = share[batches.start * size : batches.stop * size]
        return self._items(share, int(self._epoch))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._epoch.share_memory_()  # a copy's is ordinary memory

    def __getstate__(self) -> dict[str, Any]:
        """A worker that is spawned and not forked cannot ask `torch.distributed` for its rank."""
        return vars(self) | {"_parent_ranks": self._rank_and_count()}

    def _rank_and_count(self) -> tuple[int, int]:
        if self._ranks is None and dist.is_available() and dist.is_initialized():
            return dist.get_rank(), dist.get_world_size()
        return self._ranks or self._parent_ranks

    def _share(self) -> range:
        """This rank's places in the epoch's order. Those past its end start it again."""
        rank, count = self._rank_and_count()
        total = int(self._shards.rows["samples"].sum())
        return _part(total + -total % count * self._equal_ranks, rank, count)

    def _rng(self, epoch: int, *purpose: int) -> np.random.Generator:
        return np.random.default_rng(
            np.random.SeedSequence(self._seed, spawn_key=(epoch, *purpose))
        )

    def _order(self, count: int, rng: np.random.Generator) -> list[int]:
        return rng.permutation(count).tolist() if self._shuffle else list(range(count))

    def _pieces(self, share: range, epoch: int) -> Iterator[Piece]:
        """The epoch goes shard by shard, so a worker reads only the shards that its share meets."""
        start, order = 0, self._order(len(self._shards), self._rng(epoch))
        counts = self._shards.rows["samples"].tolist()
        while start < share.stop:
            for number in order:
                count = counts[number]
                if places := range(max(share.start - start, 0), min(share.stop - start, count)):
                    yield number, places
                start += count

    def _items(self, share: range, epoch: int) -> Iterator[dict[str, Any]]:
        pieces, mixer = self._pieces(share, epoch), self._rng(epoch, share.start, share.stop)
        while window := list(islice(pieces, self._window)):
            held = []
            for number, places in window:
                shard, rng = self._shards[number], self._rng(epoch, number)
                samples = read_members(self.uri, shard, quick=True)
                order = self._order(shard.samples, rng)
                draws = rng.integers(2**31, size=(shard.samples, 3)).tolist()
                held += [(shard, *samples[order[place]], draws[place]) for place in places]
            for index in self._order(len(held), mixer):
                yield self._item(*held[index])

    def _item(
        self, shard: ShardInfo, sample_id: str, members: Members, draws: list[int]
    ) -> dict[str, Any]:
        description = json.loads(bytes(members["json"]))
        format, channels = self._format, slice(None)
        if self._polarisations:
            names = tuple(description["polarisations"])
            order = self._picked(names, f"the sample {sample_id}")
            format = replace(format, channels=len(order), layouts=(order,))
            channels = slice(len(self._polarisations))
        block = empty_block(1, format)
        cut_patch(members, format, draws, block, 0)
        parts = torch.from_numpy(block["pixels"][0, channels]).float() * float(block["gain"][0])
        image = torch.view_as_complex(parts) if format.is_complex else parts[..., 0]
        valid = block["valid"][0] if "valid" in block else np.ones(image.shape[1:], bool)
        item = {
            "image": image if self._phase else image.abs(),
            "level": torch.tensor(self.levels[shard.sensor], dtype=torch.float32),
            "valid": torch.from_numpy(valid),
            "sensor": shard.sensor,
            "id": sample_id,
        }
        if "mask" in block:
            mask = torch.from_numpy(block["mask"][0]).long()
            item["mask"] = mask.masked_fill_(mask == UNLABELLED, -1)
        if "height" in block:
            item["height"] = torch.from_numpy(block["height"][0])
        if self.chip_classes:
            name = description["class_name"]
            item["label"] = self.chip_classes.index(name) if name in self.chip_classes else -1
        return item

    def _picked(self, names: tuple[str, ...], holder: str) -> tuple[str, ...]:
        """`names` with the wanted polarisations first. Raises if one of those is missing."""
        if missing := [name for name in self._polarisations if name not in names]:
            raise self._unsuitable(
                f"{holder} has {','.join(names) or 'no named polarisations'}, and not "
                f"{','.join(missing)}. Choose other `polarisations` or `sensors`"
            )
        return (*self._polarisations, *(name for name in names if name not in self._polarisations))

    def _unsuitable(self, cause: str) -> DataError:
        return DataError(f"{storage.redact(self.uri)}: {cause}.")


def _part(count: int, index: int, parts: int) -> range:
    """One of `parts` runs that cover `count` places, and differ in length by one at most."""
    return range(-(-count * index // parts), -(-count * (index + 1) // parts))


def _require(holds: bool, message: str) -> None:
    if not holds:
        raise ConfigError(f"ShardDataset: {message}")

"""Computing a teacher's maps once: a shard set of patches that have them as a layer."""

import math
import uuid
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch

from sarforge import storage
from sarforge.core.precision import uses_bfloat16
from sarforge.core.progress import progress
from sarforge.data.joined import cut_for_teacher
from sarforge.data.patches import PatchFormat
from sarforge.data.shards.manifest import MANIFEST, Manifest, SensorInfo, ShardInfo
from sarforge.data.shards.sample import Sample
from sarforge.data.shards.tar import BadShardError, read_members, read_shard, write_shard
from sarforge.errors import DataError
from sarforge.methods.teacher import FrozenTeacher
from sarforge_platform.stream.mix import Source, capped_shares, sample_shapes

_PATCHES_PER_SHARD, _PATCHES_PER_READ, _MOST_READS = 256, 32, 64
_FITTED_PATCHES = 256
_PATCHES_PER_PASS = {"cpu": 16, "cuda": 256}
_MOST_COVERAGE = 2
"""How often a small sensor's pixels may be covered by patches, which differ in place and scale."""


@dataclass(frozen=True)
class Part:
    """One new shard, as the number of patches to cut from each of some old ones."""

    name: str
    reads: tuple[tuple[ShardInfo, int], ...]

    @property
    def size(self) -> int:
        return sum(count for _, count in self.reads)


@dataclass(frozen=True, eq=False)
class Work:
    """What every part needs."""

    data: str
    format: PatchFormat
    sensors: Mapping[str, SensorInfo]
    teacher: FrozenTeacher
    precision: str
    max_bad_shards: int = 0


def patch_counts(
    sources: Sequence[Source], sensors: Mapping[str, SensorInfo], patch: int, total: int
) -> list[int]:
    """`total` patches, by the sources' shares. What a small one cannot fill goes to others."""

    def room(source: Source) -> int:
        shapes = sample_shapes(sensors[source.sensor]) or {(patch, patch): 1}
        each = sum(
            n * (_MOST_COVERAGE * rows * cols / patch**2 if min(rows, cols) >= 2 * patch else 1)
            for (rows, cols), n in shapes.items()
        )
        return math.ceil(source.samples * each / sum(shapes.values()))

    counts = capped_shares(total, {s: s.share for s in sources}, {s: room(s) for s in sources})
    return [max(1, round(counts[source])) for source in sources]


def parts_of(source: Source, count: int, name: str) -> list[Part]:
    """Parts with `count` patches in all, from shards that are spread evenly over the source."""
    reads = min(max(min(count // _PATCHES_PER_READ, _MOST_READS), 1), len(source.members))
    reads = max(reads, min(count // _PATCHES_PER_SHARD, len(source.members)))
    shards = [source.shard((2 * i + 1) * len(source.members) // (2 * reads)) for i in range(reads)]
    ends = np.cumsum([shard.samples for shard in shards])
    pieces: dict[int, list[tuple[ShardInfo, int]]] = {}
    done = 0
    for shard, end in zip(shards, ends * count // ends[-1], strict=True):
        while done < end:
            taken = int(min(end - done, _PATCHES_PER_SHARD - done % _PATCHES_PER_SHARD))
            pieces.setdefault(done // _PATCHES_PER_SHARD, []).append((shard, taken))
            done += taken
    return [Part(f"{name}-{index:06}", tuple(own)) for index, own in pieces.items()]


def _patches(work: Work, part: Part) -> list[np.ndarray]:
    """(channels, side, side) levelled amplitude of each. They follow from the part's name alone."""
    rng, patches = np.random.default_rng(zlib.crc32(part.name.encode())), []
    for shard, count in part.reads:
        try:
            samples = read_members(work.data, shard, quick=True)
        except BadShardError:
            if not work.max_bad_shards:
                raise
            continue
        for index in np.resize(rng.permutation(len(samples)), count):
            draws, context = rng.integers(2**62, size=3).tolist(), work.teacher.sides[-1]
            patches.append(cut_for_teacher(samples[index][1], work.format, draws, context))
    return patches


def _autocast(work: Work) -> torch.autocast:
    device = work.teacher.projection.device
    return torch.autocast(device.type, torch.bfloat16, uses_bfloat16(work.precision, device))


def _passes(work: Work, patches: Sequence[np.ndarray]) -> Iterator[tuple[list[int], torch.Tensor]]:
    """The indices and pixels of batches of one side, with channels repeated as in training."""
    device, slots = work.teacher.projection.device, np.arange(work.format.channels)
    for side in work.teacher.sides:
        alike = [index for index, patch in enumerate(patches) if patch.shape[-1] == side]
        size = _PATCHES_PER_PASS[device.type]
        for indices in (alike[start : start + size] for start in range(0, len(alike), size)):
            pixels = np.stack([patches[index][slots % len(patches[index])] for index in indices])
            yield indices, torch.from_numpy(pixels).to(device)


def fit_teacher(work: Work, sources: Sequence[Source], most: int) -> None:
    """Choose the teacher's components, from a few patches of each source."""
    counts = patch_counts(sources, work.sensors, work.format.patch, min(most, _FITTED_PATCHES))
    parts = [p for s, n in zip(sources, counts, strict=True) for p in parts_of(s, n, "fit")]
    patches = [patch for part in parts for patch in _patches(work, part)]
    with _autocast(work):
        work.teacher.fit(pixels for _, pixels in _passes(work, patches))


def _copied_looks(work: Work, part: Part) -> list[Sample]:
    """Whole, without phase or labels. The teacher does not see looks."""
    ((shard, count),) = part.reads
    try:
        samples = read_shard(work.data, shard)[:count]
    except BadShardError:
        if not work.max_bad_shards:
            raise
        return []
    level = work.sensors[shard.sensor].level
    unused: dict[str, Any] = dict.fromkeys(shard.layers)
    return [replace(s, pixels=np.abs(s.pixels) / np.float32(level), **unused) for s in samples]


def _taught_patches(work: Work, part: Part) -> list[Sample]:
    sensor, patches, maps = part.reads[0][0].sensor, _patches(work, part), dict[int, np.ndarray]()
    with _autocast(work):
        for indices, pixels in _passes(work, patches):
            maps.update(zip(indices, work.teacher(pixels).cpu().numpy(), strict=True))
    return [
        Sample(f"{part.name}-{index}", sensor, part.name, 0, 0, pixels, teacher=maps[index])
        for index, pixels in enumerate(patches)
    ]


def _write_part(root: str, folder: str, work: Work, part: Part) -> ShardInfo | None:
    """Write one shard under `root`. None if all that it was to come from is damaged."""
    is_looks = part.reads[0][0].sensor in work.format.looks
    samples = (_copied_looks if is_looks else _taught_patches)(work, part)
    return write_shard(root, f"{folder}/{part.name}.tar", samples) if samples else None


def looks_parts(source: Source, most: float, name: str) -> list[Part]:
    """A part for each of the source's first shards, until they hold `most` samples."""
    parts, left = [], math.ceil(most)
    for index in range(len(source.members)):
        if left <= 0:
            break
        shard = source.shard(index)
        parts.append(Part(f"{name}-{index:06}", ((shard, min(left, shard.samples)),)))
        left -= shard.samples
    return parts


Runner = Callable[[Work, Callable[[Work, Part], Any], Sequence[Part]], Iterator[Any]]
"""Gives `function(work, part)` for each part, in any order."""


def run_here(
    work: Work, function: Callable[[Work, Part], Any], parts: Sequence[Part]
) -> Iterator[Any]:
    """A `Runner` that needs no Ray."""
    return (function(work, part) for part in parts)


def write_taught(work: Work, parts: Sequence[Part], root: str, run: Runner) -> None:
    """Write the shard set. Of several runs that do so at once, the first to finish is kept."""
    folder, shards, is_kept = uuid.uuid4().hex[:12], [], False
    try:
        with progress("Teacher's maps", len(parts)) as update:
            for done, shard in enumerate(run(work, partial(_write_part, root, folder), parts), 1):
                shards += [shard] if shard else []
                update(done)
        wanted = {part.reads[0][0].sensor for part in parts}
        if lost := sorted(wanted - {shard.sensor for shard in shards}):
            raise DataError(
                f"{storage.redact(work.data)}: every shard of '{lost[0]}' that was read is "
                "damaged. Restore them, or give that sensor a weight of 0."
            )
        levelled = {"kind": "amplitude", "level": 1.0, "statistics": {}, "fingerprints": ()}
        sensors = {name: work.sensors[name].model_copy(update=levelled) for name in sorted(wanted)}
        manifest = Manifest(sensors=sensors, shards=sorted(shards, key=lambda shard: shard.path))
        is_kept = storage.create(storage.join(root, MANIFEST), manifest.model_dump_json().encode())
    finally:
        if not is_kept:
            storage.remove(storage.join(root, folder))

"""One read task: shards in, one block of equal patches out. Imports neither torch nor Ray."""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from sarforge_platform.shards.manifest import ShardInfo
from sarforge_platform.shards.sample import UNLABELLED, Sample, decode
from sarforge_platform.shards.tar import BadShardError, Members, read_members
from sarforge_platform.stream.plan import Plan, Visit

Block = dict[str, np.ndarray]
_TASK_BYTES = 16 * 2**20
_MAX_STAND_INS = 8


@dataclass(frozen=True)
class PatchFormat:
    """What every row of a block looks like."""

    patch: int
    crop: str
    channels: int
    is_complex: bool
    """False if no sensor has phase, which halves the bytes moved."""
    layers: tuple[str, ...]
    levels: Mapping[str, float]


@dataclass(frozen=True, eq=False)
class ReadTask:
    root: str
    seed: int
    format: PatchFormat
    visits: list[tuple[Visit, tuple[ShardInfo, ...]]]
    """Each with its shard, then the shards that may stand in for a bad one."""


def read_tasks(
    root: str, plan: Plan, visits: Iterator[Visit], format: PatchFormat, max_bad_shards: int
) -> Iterator[ReadTask]:
    """Group visits so that a task is worth its overhead however small the shards are."""
    group, size = [], 0
    for visit in visits:
        shards = plan.sources[visit.source].shards
        count = min(len(shards), 1 + min(max_bad_shards, _MAX_STAND_INS))
        group.append((visit, tuple(shards[(visit.shard + i) % len(shards)] for i in range(count))))
        size += len(visit.indices) * format.channels * format.patch**2 * 8
        if size >= _TASK_BYTES:
            yield ReadTask(root, plan.seed, format, group)
            group, size = [], 0
    if group:
        yield ReadTask(root, plan.seed, format, group)


def _hash(text: str, size: int) -> bytes:
    return hashlib.blake2b(text.encode(), digest_size=size).digest()


def _empty_block(rows: int, format: PatchFormat) -> Block:
    plane = (rows, format.patch, format.patch)
    stack = (rows, format.channels, *plane[1:])
    block = {name: np.empty(rows, np.int64) for name in ("step", "slot", "keys", "ids")}
    block["bad_shard"] = np.full(rows, "", object)
    block["is_complex"] = np.empty(rows, bool)
    # Arrow has no complex type, and packs booleans bit by bit.
    block["pixels"] = np.zeros((*stack, 1 + format.is_complex), np.float32)
    block["valid"] = np.zeros(plane, np.uint8)
    if "despeckled" in format.layers:
        block["despeckled"] = np.full(stack, np.nan, np.float32)
    if "mask" in format.layers:
        block["mask"] = np.full(plane, UNLABELLED, np.uint8)
    if "height" in format.layers:
        block["height"] = np.full(plane, np.nan, np.float32)
    return block


def _cut(sample: Sample, format: PatchFormat, draws: list[int], block: Block, row: int) -> None:
    """Write a sample's patch into `row`. `draws` are three random whole numbers."""
    centred = format.crop == "centre" or (format.crop == "auto" and sample.is_chip)
    source, target, padding = [], [], [(0, 0)]
    for side, draw in zip(sample.pixels.shape[1:], draws, strict=False):
        kept = min(side, format.patch)
        start = (side - kept) // 2 if centred else draw % (side - kept + 1)
        before = (format.patch - kept) // 2
        source.append(slice(start, start + kept))
        target.append(slice(before, before + kept))
        padding.append((before, format.patch - kept - before))
    # A one-channel network gets a random polarisation; a wider one gets them all, repeated to fill.
    first = draws[2] if format.channels == 1 else 0
    channels = [(first + channel) % len(sample.pixels) for channel in range(format.channels)]
    inverse_level = np.float32(1 / format.levels[sample.sensor])

    def patch_of(stack: np.ndarray) -> np.ndarray:
        patch = stack[channels, source[0], source[1]] * inverse_level
        return np.pad(patch, padding, mode="reflect") if any(map(any, padding)) else patch

    pixels = patch_of(sample.pixels)
    block["is_complex"][row] = np.iscomplexobj(pixels)
    if np.iscomplexobj(pixels):
        block["pixels"][row].view(np.complex64)[..., 0] = pixels
    else:
        block["pixels"][row, ..., 0] = pixels
    block["valid"][row][tuple(target)] = (
        True if sample.valid is None else sample.valid[tuple(source)]
    )
    if sample.despeckled is not None and "despeckled" in block:
        block["despeckled"][row] = patch_of(sample.despeckled)
    for name in ("mask", "height"):
        if (layer := getattr(sample, name)) is not None and name in block:
            block[name][row][tuple(target)] = layer[tuple(source)]


def _first_sound(root: str, shards: tuple[ShardInfo, ...]) -> tuple[list[tuple[str, Members]], str]:
    """The samples of the first shard that verifies, and a line on each that did not."""
    faults: list[str] = []
    for shard in shards:
        try:
            return read_members(root, shard), "\n".join(faults)
        except BadShardError as error:
            faults.append(str(error))
    raise BadShardError(" ".join(faults))


def read_block(task: ReadTask) -> Block:
    block = _empty_block(sum(len(visit.indices) for visit, _ in task.visits), task.format)
    row, held = 0, None
    for visit, shards in sorted(task.visits, key=lambda pair: pair[1][0].path):
        if held != shards[0].path:
            held, (samples, faults) = shards[0].path, _first_sound(task.root, shards)
        block["bad_shard"][row : row + len(visit.indices)] = faults
        for index, step, slot in np.stack([visit.indices, visit.steps, visit.slots], 1).tolist():
            sample = decode(*samples[index % len(samples)])
            key, *draws = np.frombuffer(_hash(f"{task.seed}/{step}/{slot}", 32), "<i8").tolist()
            _cut(sample, task.format, draws, block, row)
            block["step"][row], block["slot"][row], block["keys"][row] = step, slot, key
            block["ids"][row] = int.from_bytes(_hash(f"{sample.sensor}/{sample.id}", 7), "little")
            row += 1
    return block

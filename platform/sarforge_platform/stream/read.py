"""One read task: shards in, one block of equal patches out. Imports neither torch nor Ray.

Patches stay in the float16 of the shards, with a gain for each, which halves the bytes that a
reader hands over. `stream.batches` widens them a batch at a time.
"""

import hashlib
import json
import struct
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sarforge.data.shards.manifest import ShardInfo
from sarforge.data.shards.sample import UNLABELLED, from_npy
from sarforge.data.shards.tar import BadShardError, Members, read_members
from sarforge_platform.stream.plan import Plan, Visit

Block = dict[str, np.ndarray]
"""Columns by name, with rows in order of step. "valid" is left out if every pixel is."""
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
    paired: bool = False
    """The two `channels` are drawn at random, and differ if the sample has several."""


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
    block = {name: np.empty(rows, np.int64) for name in ("keys", "ids")}
    block["is_complex"] = np.empty(rows, bool)
    block["pixels"] = np.empty((*stack, 1 + format.is_complex), np.float16)
    block["gain"] = np.empty(rows, np.float32)
    if "despeckled" in format.layers:
        block["despeckled"] = np.zeros(stack, np.float16)
        block["despeckled_gain"] = np.full(rows, np.nan, np.float32)
    if "mask" in format.layers:
        block["mask"] = np.full(plane, UNLABELLED, np.uint8)
    if "height" in format.layers:
        block["height"] = np.full(plane, np.nan, np.float32)
    return block


def _channels(format: PatchFormat, count: int, draw: int) -> list[int]:
    """A one-channel network gets a random one; a wider one gets them all, repeated to fill."""
    if format.paired:
        return [draw % count, (draw + 1 + draw // count % max(1, count - 1)) % count]
    first = draw if format.channels == 1 else 0
    return [(first + channel) % count for channel in range(format.channels)]


def _cut(members: Members, format: PatchFormat, draws: list[int], block: Block, row: int) -> str:
    """Write a sample's patch into `row`, and return its sensor. `draws` are three whole numbers."""
    description: dict[str, Any] = json.loads(str(members["json"], "utf-8"))
    block["is_complex"][row] = is_complex = "iq.npy" in members
    planes = (
        from_npy(members["iq.npy"]) if is_complex else from_npy(members["amplitude.npy"])[:, None]
    )
    centred = format.crop == "centre" or (format.crop == "auto" and description["is_chip"])
    source, target, padding = [], [], []
    for side, draw in zip(planes.shape[2:], draws, strict=False):
        kept = min(side, format.patch)
        start = (side - kept) // 2 if centred else draw % (side - kept + 1)
        before = (format.patch - kept) // 2
        source.append(slice(start, start + kept))
        target.append(slice(before, before + kept))
        padding.append((before, format.patch - kept - before))
    is_small = min(planes.shape[2:]) < format.patch

    def patch_of(plane: np.ndarray) -> np.ndarray:
        patch = plane[source[0], source[1]]
        return np.pad(patch, padding, mode="reflect") if is_small else patch

    # Scales are powers of two, so folding the level into them changes no bit of the result.
    inverse_level = float(np.float32(1 / format.levels[description["sensor"]]))
    block["gain"][row] = description["scale"] * inverse_level
    despeckled = members.get("despeckled.npy") if "despeckled" in block else None
    for channel, stored in enumerate(_channels(format, len(planes), draws[2])):
        parts = block["pixels"][row, channel]
        parts[..., 0] = patch_of(planes[stored, 0])
        if format.is_complex:
            parts[..., 1] = patch_of(planes[stored, 1]) if is_complex else 0
        if despeckled is not None:
            block["despeckled"][row, channel] = patch_of(from_npy(despeckled)[stored])
            block["despeckled_gain"][row] = description["despeckled_scale"] * inverse_level
    if is_small or "valid.npy" in members:
        if "valid" not in block:
            block["valid"] = np.ones((len(block["gain"]), format.patch, format.patch), bool)
        block["valid"][row] = False
        block["valid"][row][tuple(target)] = True
    for name in ("valid", "mask", "height"):
        if name in block and (layer := members.get(f"{name}.npy")) is not None:
            block[name][row][tuple(target)] = from_npy(layer)[tuple(source)]
    return description["sensor"]


def _first_sound(root: str, shards: tuple[ShardInfo, ...]) -> tuple[list[tuple[str, Members]], str]:
    """The samples of the first shard that verifies, and a line on each that did not."""
    faults: list[str] = []
    for shard in shards:
        try:
            return read_members(root, shard, quick=True), "\n".join(faults)
        except BadShardError as error:
            faults.append(str(error))
    raise BadShardError(" ".join(faults))


def read_block(task: ReadTask) -> Block:
    visits = sorted(task.visits, key=lambda pair: pair[1][0].path)
    steps = np.concatenate([visit.steps for visit, _ in visits])
    slots = np.concatenate([visit.slots for visit, _ in visits])
    block, order = _empty_block(len(steps), task.format), np.argsort(steps, kind="stable")
    block["step"], block["slot"] = steps[order], slots[order]
    places = zip(np.argsort(order).tolist(), steps.tolist(), slots.tolist(), strict=True)
    held, bad_shard = None, [""] * len(steps)
    for visit, shards in visits:
        if held != shards[0].path:
            held, (samples, faults) = shards[0].path, _first_sound(task.root, shards)
        for index, (row, step, slot) in zip(visit.indices.tolist(), places, strict=False):
            sample_id, members = samples[index % len(samples)]
            key, *draws = struct.unpack("<4q", _hash(f"{task.seed}/{step}/{slot}", 32))
            sensor = _cut(members, task.format, draws, block, row)
            block["keys"][row], bad_shard[row] = key, faults
            block["ids"][row] = int.from_bytes(_hash(f"{sensor}/{sample_id}", 7), "little")
    block["bad_shard"] = np.array(bad_shard)
    return block

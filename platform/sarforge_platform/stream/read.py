"""One read task: shards in, one block of equal patches out. Imports neither torch nor Ray.

Patches stay in the float16 of the shards, with a gain for each, which halves the bytes that a
reader hands over. `stream.batches` widens them a batch at a time.
"""

import hashlib
import struct
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sarforge.data.joined import cut_joined
from sarforge.data.patches import Block, PatchFormat, cut_patch, empty_block
from sarforge.data.shards.manifest import ShardInfo
from sarforge.data.shards.tar import BadShardError, Members, read_members
from sarforge_platform.stream.plan import Plan, Visit

_TASK_BYTES = 16 * 2**20
_MAX_STAND_INS = 8


@dataclass(frozen=True, eq=False)
class ReadTask:
    """Shards to read, and the patches to cut from them."""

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
        source = plan.sources[visit.source]
        count = min(len(source.members), 1 + min(max_bad_shards, _MAX_STAND_INS))
        indices = ((visit.shard + i) % len(source.members) for i in range(count))
        group.append((visit, tuple(map(source.shard, indices))))
        size += len(visit.indices) * format.channels * format.patch**2 * 8
        if size >= _TASK_BYTES:
            yield ReadTask(root, plan.seed, format, group)
            group, size = [], 0
    if group:
        yield ReadTask(root, plan.seed, format, group)


def _hash(text: str, size: int) -> bytes:
    return hashlib.blake2b(text.encode(), digest_size=size).digest()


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
    """The task's patches in the order of their steps, with the step and slot of each."""
    visits = sorted(task.visits, key=lambda pair: pair[1][0].path)
    steps = np.concatenate([visit.steps for visit, _ in visits])
    slots = np.concatenate([visit.slots for visit, _ in visits])
    block, order = empty_block(len(steps), task.format), np.argsort(steps, kind="stable")
    block["step"], block["slot"] = steps[order], slots[order]
    places = zip(np.argsort(order).tolist(), steps.tolist(), slots.tolist(), strict=True)
    cut = cut_joined if task.format.joined else cut_patch
    held, bad_shard = None, [""] * len(steps)
    for visit, shards in visits:
        if held != shards[0].path:
            held, (samples, faults) = shards[0].path, _first_sound(task.root, shards)
        for index, (row, step, slot) in zip(visit.indices.tolist(), places, strict=False):
            sample_id, members = samples[index % len(samples)]
            key, *draws = struct.unpack("<4q", _hash(f"{task.seed}/{step}/{slot}", 32))
            sensor = cut(members, task.format, draws, block, row)
            block["keys"][row], bad_shard[row] = key, faults
            block["ids"][row] = int.from_bytes(_hash(f"{sensor}/{sample_id}", 7), "little")
    block["bad_shard"] = np.array(bad_shard)
    return block

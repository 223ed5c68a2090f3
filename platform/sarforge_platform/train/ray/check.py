"""Checking a cluster with the workers of a real run: versions, CUDA, network, storage and speed."""

import platform
import statistics
import time
import uuid
from dataclasses import replace
from typing import Any

import ray
import torch
import torch.distributed as dist

from sarforge import storage
from sarforge.core.distributed import all_gather_objects, rank, world_size
from sarforge.data.shards.tar import read_members
from sarforge.errors import ClusterError
from sarforge.version import VERSION
from sarforge_platform.ray.cluster import connect, node_name
from sarforge_platform.train.job import Job
from sarforge_platform.train.loop import Record, WorkerContext
from sarforge_platform.train.ray.driver import train_on_ray
from sarforge_platform.train.ray.placement import place

STEPS = 60
_ALL_REDUCE_VALUES, _ALL_REDUCES = 2**22, 5
_SHARDS_READ = 4


def _versions() -> dict[str, str]:
    libraries = {"ray": ray.__version__, "torch": str(torch.__version__)}
    return {"python": platform.python_version(), "sarforge": VERSION, **libraries}


def _all_reduce_s(device: torch.device) -> float:
    """The median time to sum 16 MiB over all workers."""
    seconds, expected = [], world_size() * (world_size() + 1) / 2
    for _ in range(_ALL_REDUCES):
        values = torch.full((_ALL_REDUCE_VALUES,), rank() + 1.0, device=device)
        start = time.perf_counter()
        dist.all_reduce(values)
        is_right = bool((values == expected).all())  # which also waits for a GPU
        seconds.append(time.perf_counter() - start)
        if not is_right:
            raise ClusterError(f"An all-reduce gave a wrong sum on {node_name()}.")
    return statistics.median(seconds)


def _read_bytes_per_s(job: Job) -> float:
    """Over one connection, while all other workers read too. Checksums are verified."""
    table, first = job.manifest.table, rank() * (_SHARDS_READ + 1)
    opener, *shards = (table[(first + i) % len(table)] for i in range(_SHARDS_READ + 1))
    read_members(job.data, opener, quick=True)
    start = time.perf_counter()
    for shard in shards:
        read_members(job.data, shard, quick=True)
    return sum(shard.bytes for shard in shards) / (time.perf_counter() - start)


def _inspect_worker(job: Job, context: WorkerContext) -> None:
    device = context.device
    own = {
        "node_id": ray.get_runtime_context().get_node_id(),
        "node": node_name(),
        "versions": _versions(),
        "device": (
            f"{torch.cuda.get_device_name(device)}, CUDA {torch.version.cuda}"
            if device.type == "cuda"
            else "CPU"
        ),
        "all_reduce_s": _all_reduce_s(device),
        "read_bytes_per_s": _read_bytes_per_s(job),
    }
    workers = all_gather_objects(own)
    if rank() == 0:
        context.report([{"workers": workers}])


def summarise(workers: list[Record], records: list[Record]) -> dict[str, Any]:
    """The first record, which includes the start, is left out if there are others."""
    nodes: dict[str, Record] = {}
    for worker in workers:
        about = {key: worker[key] for key in ("node", "versions", "device")}
        node = nodes.setdefault(worker["node_id"], about | {"workers": 0, "read_bytes_per_s": 0})
        node["workers"] += 1
        node["read_bytes_per_s"] += worker["read_bytes_per_s"]
    warnings = [
        f"{node['node']} has {name} {version}, and the driver has {_versions()[name]}."
        for node in nodes.values()
        for name, version in node["versions"].items()
        if version != _versions()[name]
    ]
    steady = records[1:] or records
    return {
        "nodes": list(nodes.values()),
        "all_reduce_bytes": 4 * _ALL_REDUCE_VALUES,
        "all_reduce_s": max(worker["all_reduce_s"] for worker in workers),
        "samples_per_s": statistics.median(record["samples_per_s"] for record in steady),
        "data_wait_share": statistics.median(record["data_wait_share"] for record in steady),
        "warnings": warnings,
    }


def check_cluster(job: Job) -> dict[str, Any]:
    """Train `job` in a scratch folder below its `out`, which is then removed."""
    storage.check_reachable(job.out)
    storage.check_conditional_writes(job.out)
    job = replace(job, out=storage.join(job.out, f"check-{uuid.uuid4().hex[:8]}"))
    job.check_batch()
    records: list[Record] = []

    def report(new: list[Record]) -> bool:
        records.extend(new)
        return False

    try:
        with connect(ray_data=False):
            train_on_ray(job, place(job), report, _inspect_worker)
    finally:
        storage.remove(job.out)
    workers = [record["workers"] for record in records if "workers" in record][-1]
    return summarise(workers, [record for record in records if "loss" in record])

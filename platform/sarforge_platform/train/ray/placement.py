"""What a run's workers reserve, and on which nodes. Refuses what the cluster can never give."""

import os
import uuid
from dataclasses import dataclass

import ray

from sarforge import storage
from sarforge.data.shards.manifest import MANIFEST
from sarforge.errors import ClusterError
from sarforge_platform.ray.cluster import NODE_LABEL, capacity
from sarforge_platform.train.job import Job


@dataclass(frozen=True)
class Placement:
    resources: dict[str, float]
    """Of one worker."""
    labels: dict[str, str] | None
    limits: dict[str, float]
    """What the nodes that `labels` select can give in all."""


def _nodes_that_see_the_folders(job: Job) -> list[dict] | None:
    """None if all do. A run on local folders can use only the nodes that share them."""
    nodes = [node for node in ray.nodes() if node["Alive"]]
    marker = storage.join(job.out, f".{uuid.uuid4().hex}")
    paths = [p for p in (storage.join(job.data, MANIFEST), marker) if not storage.is_remote(p)]
    if len(nodes) == 1 or not paths:
        return None
    look = ray.remote(num_cpus=0)(lambda: all(map(os.path.exists, paths)))
    storage.write_bytes(marker, b"")
    try:
        seen = ray.get(
            [look.options(label_selector={NODE_LABEL: n["NodeID"]}).remote() for n in nodes]
        )
    finally:
        storage.remove(marker)
    return None if all(seen) else [node for node, sees in zip(nodes, seen, strict=True) if sees]


def place(job: Job) -> Placement:
    config, nodes = job.recipe.cluster, _nodes_that_see_the_folders(job)
    limits, labels, where = capacity(), None, "the cluster"
    if nodes is not None:
        limits = {name: sum(node["Resources"].get(name, 0) for node in nodes) for name in limits}
        labels = {NODE_LABEL: f"in({','.join(node['NodeID'] for node in nodes)})"}
        where = "the nodes that can see --data and --out (all would see s3://)"
    resources: dict[str, float] = {"CPU": config.cpus_per_worker or 1}
    if config.gpus or (config.gpus is None and limits["GPU"] > 0):
        resources["GPU"] = 1
    workers = config.worker_counts[0]
    for name, each in resources.items():
        if workers * each > limits[name]:
            fix = "set cluster.gpus=false" if name == "GPU" else "add nodes"
            raise ClusterError(
                f"cluster.workers={workers} needs {workers * each:g} {name}s, and {where} can "
                f"never give more than {limits[name]:g}. Lower cluster.workers, or {fix}."
            )
    return Placement(resources, labels, limits)

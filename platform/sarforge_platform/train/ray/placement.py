"""Finding room for a run's workers: what each reserves, on which nodes, and waiting for them."""

import os
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import ray
from ray.util import placement_group, placement_group_table, remove_placement_group
from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy

from sarforge import storage
from sarforge.data.shards.manifest import MANIFEST
from sarforge.errors import ClusterError
from sarforge_platform.ray import cluster
from sarforge_platform.train.job import Job

_POLL_S = 0.5
_SETTLE_S = 3.0
_USE_S3 = "Put --data and --out on s3://, or on a file system that all nodes share"


@dataclass(frozen=True)
class Placement:
    resources: dict[str, float]
    """Of one worker."""
    labels: dict[str, str] | None
    limits: dict[str, float]
    """What the nodes that `labels` select can give in all. Infinite if more may come."""


@contextmanager
def _local_paths(job: Job) -> Iterator[list[str]]:
    """Files that a node sees only if it shares the run's local folders."""
    paths = [] if storage.is_remote(job.data) else [storage.join(job.data, MANIFEST)]
    if storage.is_remote(job.out):
        yield paths
        return
    marker = storage.join(job.out, f".{uuid.uuid4().hex}")
    storage.write_bytes(marker, b"")
    try:
        yield [*paths, marker]
    finally:
        storage.remove(marker)


def _blind_nodes(job: Job, nodes: set[str]) -> set[str]:
    """Those of `nodes` that cannot see the run's local folders."""
    others = sorted(nodes - {ray.get_runtime_context().get_node_id()})
    if not others or (storage.is_remote(job.data) and storage.is_remote(job.out)):
        return set()
    with _local_paths(job) as paths:
        look: Any = ray.remote(num_cpus=0, scheduling_strategy="DEFAULT")(
            lambda: all(map(os.path.exists, paths))
        )
        seen = ray.get(
            [look.options(label_selector={cluster.NODE_LABEL: n}).remote() for n in others]
        )
    return {node for node, sees in zip(others, seen, strict=True) if not sees}


def place(job: Job) -> Placement:
    """Refuses a run only if the nodes that it can use are known to be all there will be."""
    config, limits, labels, where = job.recipe.cluster, cluster.capacity(), None, "this machine"
    nodes = {node["NodeID"]: node["Resources"] for node in ray.nodes() if node["Alive"]}
    if blind := _blind_nodes(job, set(nodes)):
        seeing = sorted(nodes.keys() - blind)
        limits = {name: sum(nodes[node].get(name, 0) for node in seeing) for name in limits}
        labels = {cluster.NODE_LABEL: f"in({','.join(seeing)})"}
        where = "the nodes that can see --data and --out"
    gpus = config.gpus
    if gpus is None and blind:
        gpus = limits["GPU"] > 0
    elif gpus is None:
        gpus = (config.gpu_recipe and cluster.seems_to_grow()) or cluster.has_gpus()
    resources: dict[str, float] = {"CPU": config.cpus_per_worker or 1}
    if gpus:
        resources["GPU"] = 1
    workers = config.worker_counts[0]
    for name, each in resources.items():
        if workers * each > limits[name]:
            fix = "Set cluster.gpus=false" if name == "GPU" else "Use a larger cluster"
            raise ClusterError(
                f"cluster.workers={workers} needs {workers * each:g} {name}s, and {where} can "
                f"never give more than {limits[name]:g}. {_USE_S3 if blind else fix}, or lower "
                "cluster.workers."
            )
    return Placement(resources, labels, limits)


class Reservation:
    """Placement groups that ask for room, which an autoscaler answers, and hold what they get."""

    def __init__(self, placement: Placement) -> None:
        self._placement = placement
        self._groups: list[Any] = []

    def request(self, workers: int) -> None:
        """Ask for room for `workers` more, all or none."""
        labels = self._placement.labels
        selectors = [labels] * workers if labels else None
        bundles = [self._placement.resources] * workers
        self._groups.append(placement_group(bundles, bundle_label_selector=selectors))

    def granted(self) -> list[tuple[str, PlacementGroupSchedulingStrategy]]:
        """The node of each place that is held, and the way to run a task in it."""
        tables = ((group, placement_group_table(group)) for group in self._groups)
        return [
            (node, PlacementGroupSchedulingStrategy(group, index))
            for group, table in tables
            if table["state"] == "CREATED"
            for index, node in table["bundles_to_node_id"].items()
        ]

    def close(self) -> None:
        while self._groups:
            remove_placement_group(self._groups.pop())


def _check_nodes(job: Job, placement: Placement, places: dict[str, Any]) -> None:
    if _blind_nodes(job, set(places)):
        raise ClusterError(f"The cluster's nodes cannot see the run's local folders. {_USE_S3}.")
    if "GPU" in placement.resources:
        check: Any = ray.remote(num_cpus=0, num_gpus=1)(cluster.cuda_fault)
        faults = ray.get([check.options(scheduling_strategy=s).remote() for s in places.values()])
        if fault := next(filter(None, faults), None):
            raise ClusterError(fault)


def await_workers(job: Job, placement: Placement, give_up: Callable[[], bool]) -> int:
    """How many workers can start now, on nodes that have been checked; 0 once `give_up` says so.

    The room is released again, for Ray Train to take.
    """
    config, reservation = job.recipe.cluster, Reservation(placement)
    fewest, most = config.worker_counts[0], config.worker_counts[-1]
    each = " and ".join(f"{count:g} {name}" for name, count in placement.resources.items())
    wanted = f"room for {fewest} workers of {each} each"
    hint = " To train on CPUs, set cluster.gpus=false." if "GPU" in placement.resources else ""
    waiting, deadline = cluster.Waiting(wanted, hint), time.monotonic() + config.placement_timeout_s
    try:
        reservation.request(fewest)
        while not reservation.granted():
            if give_up():
                return 0
            if time.monotonic() > deadline:
                raise ClusterError(
                    f"The cluster found no {wanted} in {config.placement_timeout_s:g} s "
                    f"(cluster.placement_timeout_s). {cluster.describe_resources()}{hint}"
                )
            waiting.remark()
            time.sleep(_POLL_S)
        for _ in range(most - fewest):
            reservation.request(1)
        deadline = time.monotonic() + _SETTLE_S
        while len(places := reservation.granted()) < most and time.monotonic() < deadline:
            time.sleep(_POLL_S)
        _check_nodes(job, placement, dict(places))
        return max(fewest, len(places))
    finally:
        reservation.close()

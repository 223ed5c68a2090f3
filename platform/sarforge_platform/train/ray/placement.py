"""Finding room for a run's workers: what each reserves, on which nodes, and waiting for them."""

import logging
import os
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from typing import Any

import ray
from ray.exceptions import RayError
from ray.util import placement_group, placement_group_table, remove_placement_group
from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy

from sarforge import storage
from sarforge.data.shards.manifest import MANIFEST
from sarforge.errors import ClusterError
from sarforge_platform.ray import cluster
from sarforge_platform.train.job import Job

_POLL_S = 0.5
_SETTLE_S = 3.0
_CHECK_TIMEOUT_S = 300.0
_USE_S3 = "Put --data and --out on s3://, or on a file system that all nodes share"
logger = logging.getLogger(__name__)


@dataclass
class Placement:
    """Where a run's workers may go."""

    resources: dict[str, float]
    """Of one worker."""
    nodes: frozenset[str] | None
    """The ids of the only nodes that see the run's folders. None if any node will do."""
    limits: dict[str, float]
    """What those nodes can give in all. Infinite if more may come."""
    bad_nodes: set[str] = field(default_factory=set)
    has_seen_a_good_gpu: bool = False
    """Until then, a fault may be that of every node's software."""

    @property
    def labels(self) -> dict[str, str] | None:
        """Ray's selector of the nodes that may be used."""
        if self.nodes is not None:
            return {cluster.NODE_LABEL: f"in({','.join(sorted(self.nodes - self.bad_nodes))})"}
        bad = ",".join(sorted(self.bad_nodes))
        return {cluster.NODE_LABEL: f"!in({bad})"} if bad else None

    def leave_out(self, bad: set[str], workers: int) -> bool:
        """Use the nodes `bad` no more, if others have room for `workers` or may yet come."""
        room = sum(
            min(has.get(name, 0) // each for name, each in self.resources.items())
            for node, has in _live_nodes().items()
            if node not in bad | self.bad_nodes and (self.nodes is None or node in self.nodes)
        )
        may_come = self.nodes is None and self.has_seen_a_good_gpu and cluster.seems_to_grow()
        if can_go_on := room >= workers or may_come:
            self.bad_nodes |= bad
        return can_go_on


def _live_nodes() -> dict[str, dict[str, float]]:
    return {node["NodeID"]: node["Resources"] for node in ray.nodes() if node["Alive"]}


def _answers(tasks: list[tuple[str, Any]]) -> list[tuple[str, Any]]:
    """Each task's node and result, which is an exception if it failed, hung or lost its node."""
    deadline, pending = time.monotonic() + _CHECK_TIMEOUT_S, {task: node for node, task in tasks}
    answers = []
    while _live_nodes().keys() & set(pending.values()) and time.monotonic() < deadline:
        for task in ray.wait([*pending], num_returns=len(pending), timeout=_POLL_S)[0]:
            try:
                answers.append((pending[task], ray.get(task)))
            except RayError as error:
                answers.append((pending[task], error))
            del pending[task]
    if pending:
        cluster.cancel_unfinished([*pending])
    silence = TimeoutError(f"no answer in {_CHECK_TIMEOUT_S:g} s")
    return answers + [(node, silence) for node in pending.values()]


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
        seen = _answers(
            [(n, look.options(label_selector={cluster.NODE_LABEL: n}).remote()) for n in others]
        )
    return {node for node, sees in seen if sees is False}


def place(job: Job) -> Placement:
    """Refuses a run only if the nodes that it can use are known to be all there will be."""
    config, limits, seeing, where = job.recipe.cluster, cluster.capacity(), None, "this machine"
    nodes = _live_nodes()
    if blind := _blind_nodes(job, set(nodes)):
        seeing = frozenset(nodes.keys() - blind)
        limits = {name: sum(nodes[node].get(name, 0) for node in seeing) for name in limits}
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
    return Placement(resources, seeing, limits)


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


def _nodes_are_sound(job: Job, placement: Placement, places: list[tuple[str, Any]]) -> bool:
    """Tries every GPU. A node with a bad one is left out, or ends the run if it cannot be."""
    if _blind_nodes(job, {node for node, _ in places}):
        raise ClusterError(f"The cluster's nodes cannot see the run's local folders. {_USE_S3}.")
    if "GPU" not in placement.resources:
        return True
    check: Any = ray.remote(num_cpus=0, num_gpus=1)(cluster.cuda_fault)
    answers = _answers([(n, check.options(scheduling_strategy=s).remote()) for n, s in places])
    placement.has_seen_a_good_gpu |= any(fault is None for _, fault in answers)
    addresses = {n["NodeID"]: n["NodeManagerAddress"] for n in ray.nodes() if n["Alive"]}
    faults = {
        node: fault
        if isinstance(fault, str)
        else f"Node {addresses[node]} failed its check of a GPU: {' '.join(str(fault).split())}"
        for node, fault in answers
        if fault is not None and node in addresses
    }
    if faults and not placement.leave_out(set(faults), job.recipe.cluster.worker_counts[0]):
        raise ClusterError(next(iter(faults.values())))
    for fault in faults.values():
        logger.warning("%s The run goes on without this node.", fault)
    return all(fault is None for _, fault in answers)


def await_workers(
    job: Job, placement: Placement, give_up: Callable[[], bool], since: float | None = None
) -> int:
    """How many workers can start now, on nodes that have been checked; 0 once `give_up` says so.

    The room is released again, for Ray Train to take. `since` is when the run began to wait.
    """
    config, reservation = job.recipe.cluster, Reservation(placement)
    fewest, most = config.worker_counts[0], config.worker_counts[-1]
    each = " and ".join(f"{count:g} {name}" for name, count in placement.resources.items())
    wanted = f"room for {fewest} workers of {each} each"
    hint = " To train on CPUs, set cluster.gpus=false." if "GPU" in placement.resources else ""
    waiting = cluster.Waiting(wanted, hint)
    deadline = (since or time.monotonic()) + config.placement_timeout_s
    while True:
        with closing(reservation):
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
            settled_at = time.monotonic() + _SETTLE_S
            while len(places := reservation.granted()) < most and time.monotonic() < settled_at:
                time.sleep(_POLL_S)
            if _nodes_are_sound(job, placement, places):
                return max(fewest, len(places))

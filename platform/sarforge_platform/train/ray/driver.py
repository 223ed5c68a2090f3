"""Keeping a run going on Ray Train: through lost and hung workers, preemptions and new nodes.

Each group of workers has a fixed size and finds the last checkpoint itself. Ray Train's own retries
cannot see a hang, count failures for ever, and resize a group without saving it first.
"""

import logging
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, closing

from ray.exceptions import RayActorError
from ray.train import PreemptionError

from sarforge import storage
from sarforge.errors import ClusterError, SarforgeError, StorageError
from sarforge_platform.ray import compat
from sarforge_platform.train.failures import Failure
from sarforge_platform.train.job import Job
from sarforge_platform.train.loop import Record
from sarforge_platform.train.ray.mailbox import Heartbeat, Message, PreemptionNotice
from sarforge_platform.train.ray.placement import Placement, Reservation, await_workers
from sarforge_platform.train.ray.trainer import WorkerGroup, describe_failure
from sarforge_platform.train.ray.watchdog import FailureBudget, Growth, Watchdog
from sarforge_platform.train.ray.worker import Prelude
from sarforge_platform.train.run_folder import is_finished

_POLL_S, _GROWTH_POLL_S = 0.25, 5.0
_PREEMPTED = "a node is being preempted"
_LOST_TURN = "the room was gone before Ray Train could take it"
logger = logging.getLogger(__name__)


class _Driver:
    def __init__(
        self, job: Job, placement: Placement, report: Callable[[list[Record]], bool]
    ) -> None:
        self._job, self._placement, self._report = job, placement, report
        self._budget = FailureBudget(job.recipe.cluster.max_failures)
        self._is_paused = self._has_trained = False
        self._planned_restart: str | None = None
        """Why the workers are to save and stop, at no cost to the budget."""
        self._raised: list[Failure] = []
        """The errors of the present workers, in the order in which they came."""

    def _pauses(self) -> bool:
        self._is_paused |= self._report([])
        return self._is_paused

    def run(self, prelude: Prelude | None) -> None:
        waiting_since = time.monotonic()
        while workers := await_workers(self._job, self._placement, self._pauses, waiting_since):
            self._planned_restart, self._raised = None, []
            if workers < (most := self._job.recipe.cluster.worker_counts[-1]):
                logger.warning("Training on %d of %d workers until there is room.", workers, most)
            with ExitStack() as cleanup:
                scratch = cleanup.enter_context(tempfile.TemporaryDirectory(prefix="sarforge-"))
                group = WorkerGroup(self._job, self._placement, workers, scratch, prelude)
                cleanup.callback(group.close)
                spare = cleanup.enter_context(closing(Reservation(self._placement)))
                failure = self._follow(group, spare, most - workers)
            if self._is_paused or not (failure or self._planned_restart):
                return
            if is_finished(self._job.out):
                return
            if failure and self._planned_restart != _PREEMPTED:
                self._charge(failure)
            else:
                logger.warning("Restarting, since %s.", self._planned_restart)
            if self._planned_restart != _LOST_TURN:
                waiting_since = time.monotonic()
            elif time.monotonic() - waiting_since > self._job.recipe.cluster.placement_timeout_s:
                raise ClusterError(f"No start within cluster.placement_timeout_s: {_LOST_TURN}.")

    def _charge(self, failure: Failure) -> None:
        """Raises if the run is not to be restarted."""
        failure.record(self._job.out)
        fewest = self._job.recipe.cluster.worker_counts[0]
        if failure.is_of_the_gpu and self._placement.leave_out({failure.node_id}, fewest):
            logger.warning("%s The run goes on without this node.", self._budget.spend(failure))
        else:
            self._budget.check_is_new(failure)
            logger.warning("%s", self._budget.spend(failure))

    def _follow(self, group: WorkerGroup, spare: Reservation, missing: int) -> Failure | None:
        """Pass messages on until the group ends or must be ended. Returns its failure, if any."""
        watchdog, growth = Watchdog(self._job.recipe.cluster, time.monotonic()), Growth(missing)
        counted_at, ended = None, False
        while not ended:
            ended = group.has_ended(_POLL_S)
            try:
                messages = group.collect(self._pauses() or self._planned_restart is not None)
            except RayActorError:
                return Failure("the process that carries the workers' messages died")
            for message in messages:
                if failure := self._handle(message, watchdog):
                    return failure
            self._has_trained |= watchdog.has_trained
            if not ended and (hang := watchdog.hang(now := time.monotonic())):
                if not self._has_trained:
                    raise ClusterError(f"No word of a first step: {hang}.")
                return Failure(hang)
            # Asked for any sooner, the spare room would be taken from the workers themselves.
            if missing and not ended and watchdog.has_trained:
                if counted_at is None:
                    counted_at = now
                    for _ in range(missing):
                        spare.request(1)
                elif now - counted_at > _GROWTH_POLL_S:
                    counted_at = now
                    if growth.is_due(len(spare.granted()), now) and not self._planned_restart:
                        self._planned_restart = "there is room for more workers"
        if isinstance(group.error, PreemptionError):
            self._planned_restart = _PREEMPTED
        elif compat.found_no_room(group.error):
            self._planned_restart = _LOST_TURN
            return None
        nodes = {rank: beat.node for rank, beat in watchdog.beats.items()}
        return None if group.error is None else describe_failure(group.error, nodes, self._raised)

    def _handle(self, message: Message, watchdog: Watchdog) -> Failure | None:
        """Returns a failure that a restart may cure, and raises any other."""
        if isinstance(message, Heartbeat):
            watchdog.hear(message, time.monotonic())
            self._budget.note_checkpoint(message.saved_step)
        elif isinstance(message, PreemptionNotice):
            self._planned_restart = _PREEMPTED
        elif isinstance(message, Failure):
            self._raised.append(message)
        elif isinstance(message, StorageError) and self._reaches_the_store():
            return Failure(f"a worker lost the store: {message}", self._raised[0].details)
        elif isinstance(message, SarforgeError):
            self._raised[0].record(self._job.out)
            raise message
        elif isinstance(message, str):
            logger.warning("%s", message)
        else:
            self._is_paused |= self._report(message)
        return None

    def _reaches_the_store(self) -> bool:
        """If the driver does, the fault is one node's or has passed."""
        remote = [uri for uri in (self._job.data, self._job.out) if storage.is_remote(uri)]
        try:
            for uri in remote:
                storage.check_reachable(uri)
        except StorageError:
            return False
        return bool(remote)


def train_on_ray(
    job: Job,
    placement: Placement,
    report: Callable[[list[Record]], bool],
    prelude: Prelude | None = None,
) -> None:
    """`report` is also called, with no records, while there are none. True pauses the run."""
    _Driver(job, placement, report).run(prelude)

"""The driver's judgements of a run: whether it has hung, may restart, or should grow.

Times are in seconds on any one clock.
"""

from sarforge.errors import TrainingError, WorkersLostError
from sarforge_platform.recipe import ClusterConfig
from sarforge_platform.train.failures import FOLDER, Failure
from sarforge_platform.train.ray.mailbox import Heartbeat

_GROWTH_SETTLES_S = 60.0


class Watchdog:
    """Follows the heartbeats of one group of workers."""

    def __init__(self, config: ClusterConfig, now: float) -> None:
        self._config, self._advanced_at = config, now
        self._heard_at: dict[int, float] = {}
        self.beats: dict[int, Heartbeat] = {}
        self.has_trained = False

    def hear(self, beat: Heartbeat, now: float) -> None:
        last = self.beats.get(beat.rank)
        if last is None or (last.step, last.is_stepping) != (beat.step, beat.is_stepping):
            self._advanced_at = now
        self.beats[beat.rank], self._heard_at[beat.rank] = beat, now
        self.has_trained |= beat.is_stepping

    def hang(self, now: float) -> str | None:
        """What has hung, if anything has."""
        stall_s, timeout_s = self._config.stall_s, self._config.timeout_s
        if not any(beat.is_stepping for beat in self.beats.values()):
            slow = f"the workers took over {timeout_s:g} s to start, probe or end"
            return f"{slow} (cluster.timeout_s)" if now - self._advanced_at > timeout_s else None
        rank = min(self._heard_at, key=self._heard_at.__getitem__)
        silent_s = now - self._heard_at[rank]
        if max(silent_s, now - self._advanced_at) <= stall_s:
            return None
        silent = f"worker {rank} on {self.beats[rank].node} has hung"
        what = silent if silent_s > stall_s / 2 else "no step has ended"
        return f"{what} for {stall_s:g} s (cluster.stall_s)"


class FailureBudget:
    """Counts the failures since the run last saved a new checkpoint."""

    def __init__(self, max_failures: int) -> None:
        self._max_failures = max_failures
        self._failures = self._saved_step = 0
        self._errors: set[object] = set()

    def note_checkpoint(self, step: int) -> None:
        if step > self._saved_step:
            self._saved_step, self._failures = step, 0

    def check_is_new(self, failure: Failure) -> None:
        """Raise `TrainingError` for an error that has been raised at the same step before."""
        if failure.step is not None and failure.signature in self._errors:
            raise TrainingError(
                f"The same error ended the run twice after {failure.step} steps, so a restart "
                f"will not cure it: {failure}. The run's folder {FOLDER}/ has its traceback."
            )
        self._errors.add(failure.signature)

    def spend(self, cause: Failure | str) -> str:
        """The notice of a restart. Raises `WorkersLostError` if there is none left."""
        self._failures += 1
        if self._failures > self._max_failures:
            raise WorkersLostError(
                f"The workers failed more than cluster.max_failures={self._max_failures} times "
                f"with no new checkpoint. The last cause: {cause}. "
                f"The run's folder {FOLDER}/ has each one. The same command resumes the run."
            )
        return f"Restart {self._failures} of {self._max_failures}: {cause}."


class Growth:
    """Decides when spare room is worth a restart. Nodes come one by one, so it waits for a lull."""

    def __init__(self, missing: int) -> None:
        self._missing, self._spare, self._changed_at = missing, 0, 0.0

    def is_due(self, spare: int, now: float) -> bool:
        if spare != self._spare:
            self._spare, self._changed_at = spare, now
        return spare > 0 and (spare == self._missing or now - self._changed_at > _GROWTH_SETTLES_S)

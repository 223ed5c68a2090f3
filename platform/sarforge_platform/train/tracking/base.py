"""What the trainer asks of an experiment tracker."""

from collections.abc import Mapping
from typing import Any, Literal, Protocol

Ending = Literal["finished", "paused", "failed"]
Rows = Mapping[int, Mapping[str, float]]
"""The figures of each step, by rising step."""


class TrackedRun(Protocol):
    """A run's record in a tracker. Making one, or any call, may raise or hang."""

    id: str
    last_step: int | None
    """The last step that the tracker held when the record was opened. None if it cannot say."""

    def set_settings(self, settings: Mapping[str, Any]) -> None:
        """Record the recipe's dotted keys."""

    def log(self, rows: Rows) -> None:
        """Add steps to the curves."""

    def end(self, ending: Ending) -> None:
        """Close the record, which a later start may open again."""

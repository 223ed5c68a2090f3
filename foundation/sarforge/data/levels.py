"""Choosing the level that an image is divided by (see docs/levels.md).

Brightness is information: water is dark. So an image's own level is the last resort. Before it
come the level of the sensor that the model was trained on, and one level for all images of a call.
"""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, TypeVar

from sarforge.data.nearest_level import MAX_GROUND_DB as MAX_GROUND_DB
from sarforge.data.nearest_level import nearest_level
from sarforge.errors import ConfigError, suggest
from sarforge.signal.level import LevelSum

T = TypeVar("T")
LevelRequest = float | str | None
"""An amplitude; a training sensor's name; "training", "pooled" or "own"; or None for "auto"."""
LEVEL_WORDS = ("auto", "training", "pooled", "own")
GAIN_GAP = 20.0
"""Amplitude ratio (26 dB) that land cover does not explain if no image lies in between."""
_DOUBTFUL_DB, _SAME_DB = 6.0, 3.0
_FEW_SENSORS = 3
_SHORTEST_NAME = 4


@dataclass(frozen=True)
class Level:
    """The level that was chosen for an image."""

    value: float
    """The amplitude that pixels are divided by."""
    source: Literal["given", "training", "pooled", "own"]
    """Where it came from: the caller, a training sensor, all images of the call, or this one."""
    warning: str = ""
    """Why it may be wrong. It is empty if there is no reason to doubt it."""


def decibels(ratio: float) -> float:
    """Of a ratio of amplitudes."""
    return 20 * math.log10(ratio)


def same_sensor(one: str, other: str) -> bool:
    """sentinel1, Sentinel-1 and sentinel1_iw are one sensor."""
    short, long = sorted((re.sub(r"[\W_]+", "", name.casefold()) for name in (one, other)), key=len)
    return short == long or (len(short) >= _SHORTEST_NAME and long.startswith(short))


def split_by_gain(
    items: Sequence[T], level_of: Callable[[T], float | None], gap: float = GAIN_GAP
) -> list[list[T]]:
    """Groups that a gap in level separates, the largest first. Items without a level join that."""
    groups: list[list[T]] = []
    last = 0.0
    for level, index in sorted((level_of(item) or 0, i) for i, item in enumerate(items)):
        if level > gap * last:
            groups.append([])
        if level:
            groups[-1].append(items[index])
        last = level
    groups = sorted(groups, key=len, reverse=True) or [[]]
    groups[0] += [item for item in items if not level_of(item)]
    return groups


@dataclass(frozen=True)
class LevelRule:
    """How a model finds the level of new images."""

    sensors: Mapping[str, float] = field(default_factory=dict)
    """The level of each training sensor. For a trained head, of those that had labels."""
    has_head: bool = False

    @property
    def candidates(self) -> Mapping[str, float]:
        """The sensors that an image may be taken for just because its level is near theirs.

        Among many sensors one is always near, so nearness would be no evidence.
        """
        return self.sensors if self.has_head or len(self.sensors) <= _FEW_SENSORS else {}

    def given(self, request: LevelRequest) -> Level | None:
        """The level, if `request` fixes it whatever the pixels are. Raises if it is no request."""
        if isinstance(request, str):
            if request in LEVEL_WORDS:
                if request == "training" and not self.sensors:
                    raise ConfigError("--level training: this model records no training level.")
                return None
            if request in self.sensors:
                return Level(self.sensors[request], "training")
            try:
                request = float(request)
            except ValueError:
                hint = suggest(str(request), [*LEVEL_WORDS, *self.sensors])
                raise ConfigError(f"--level: '{request}' is no level or sensor. {hint}") from None
        if request is not None and not 0 < request < math.inf:
            raise ConfigError(f"--level: a level is a positive amplitude, not {request}.")
        return None if request is None else Level(float(request), "given")

    def options(
        self, request: LevelRequest, sensor: str | None = None
    ) -> tuple[Mapping[str, float], bool]:
        """The levels that an image may take by name, and whether it takes the nearest however far
        that is. `nearest_level` chooses among them.
        """
        if level := self.given(request):
            return {str(request): level.value}, True
        if request in ("pooled", "own"):
            return {}, False
        named = {n: v for n, v in self.sensors.items() if sensor and same_sensor(n, sensor)}
        is_fixed = request == "training"
        return named or (self.sensors if is_fixed else self.candidates), is_fixed

    def choose(
        self, request: LevelRequest, totals: Sequence[LevelSum], sensor: str | None = None
    ) -> Level:
        """One level for images of one gain. `sensor` is the name in their metadata."""
        if level := self.given(request):
            return level
        total = sum(totals, LevelSum())
        source: Literal["own", "pooled"] = "own" if len(totals) == 1 else "pooled"
        if request in ("pooled", "own"):
            return Level(total.level, source)
        known, however_far = self.options(request, sensor)
        offsets = {n: decibels(total.level / v) if total.pixels else 0 for n, v in known.items()}
        nearest = sorted(offsets, key=lambda name: abs(offsets[name]))
        own = total.level if total.pixels else next(iter(known.values()), total.level)
        value, is_known = nearest_level(own, known.values(), however_far)
        if is_known:
            return Level(value, "training", "" if however_far else _warning(nearest, offsets))
        cause = "The input's gain is not known to be that of a training sensor"
        if nearest:
            cause = (
                f"The input's level is {offsets[nearest[0]]:+.0f} dB from that of the training "
                f"sensor '{nearest[0]}', so it has another gain"
            )
        warning = (
            f"{cause}. It is divided by its {source} level, {total.level:.4g}, which depends on "
            "the ground that it shows. For results that agree between calls, give one --level: "
            "a training sensor's name, or the level of a typical scene."
        )
        return Level(total.level, source, warning if self.sensors else "")

    def share(
        self, request: LevelRequest, totals: Sequence[LevelSum], sensors: Sequence[str | None]
    ) -> list[Level]:
        """A level for each image. They share one, unless their sensors or gains plainly differ."""
        if request == "own":
            return [self.choose(request, [total]) for total in totals]
        if request == "pooled" or self.given(request):
            return [self.choose(request, totals)] * len(totals)
        by_sensor = defaultdict(list)
        for index, sensor in enumerate(sensors):
            by_sensor[sensor].append(index)
        levels: dict[int, Level] = {}
        for sensor, indices in by_sensor.items():
            groups = split_by_gain(indices, lambda i: totals[i].level if totals[i].pixels else None)
            for group in groups:
                level = self.choose(request, [totals[index] for index in group], sensor)
                levels |= dict.fromkeys(group, level)
        return [levels[index] for index in range(len(totals))]


def _warning(nearest: Sequence[str], offsets: Mapping[str, float]) -> str:
    name, offset = nearest[0], offsets[nearest[0]]
    near = [other for other in nearest if abs(offsets[other]) <= MAX_GROUND_DB]
    if rivals := [other for other in near if abs(offsets[other] - offset) > _SAME_DB]:
        return (
            f"The input is taken to have the gain of the training sensor '{name}', but could as "
            f"well be '{rivals[0]}'. Name its sensor with --level."
        )
    if abs(offset) > _DOUBTFUL_DB:
        return (
            f"The input is {abs(offset):.0f} dB {'darker' if offset < 0 else 'brighter'} than the "
            f"training sensor '{name}', which is put down to its ground. If it has another gain, "
            "give --level pooled, or the level of a typical scene."
        )
    return ""

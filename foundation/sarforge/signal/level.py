"""The level of an image or a sensor: the one statistic that removes its gain.

Sensors differ by orders of magnitude, so networks see pixels divided by the level. It is the
geometric mean of the non-zero amplitudes: bright targets barely move it, and it can be summed
window by window.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class LevelSum:
    """The running sum behind a level. Add the sums of parts to get that of the whole."""

    log_amplitude: float = 0.0
    pixels: int = 0

    @classmethod
    def of(cls, pixels: np.ndarray) -> "LevelSum":
        """`pixels` are complex or amplitude, and zero at nodata."""
        amplitude = np.abs(pixels)
        positive = amplitude[amplitude > 0]
        return cls(float(np.log(positive, dtype=np.float32).sum(dtype=np.float64)), positive.size)

    def __add__(self, other: "LevelSum") -> "LevelSum":
        return LevelSum(self.log_amplitude + other.log_amplitude, self.pixels + other.pixels)

    @property
    def level(self) -> float:
        """In amplitude units; 1 if there is no signal at all."""
        return math.exp(self.log_amplitude / self.pixels) if self.pixels else 1.0


def pooled_level(images: Iterable[np.ndarray]) -> float:
    """One level for several images of a sensor, which keeps their relative brightness."""
    return sum(map(LevelSum.of, images), LevelSum()).level

"""From linear pixels to the log image that a network sees."""

import math

import torch
from pydantic import Field
from torch import Tensor

from sarforge.core.settings import Settings


def level_of(amplitude: Tensor) -> Tensor:
    """(batch, 1, 1, 1) level of each (channels, rows, cols) image, as `signal.level` defines it."""
    positive = amplitude > 0
    log_sum = torch.where(positive, amplitude, 1).log().sum((1, 2, 3), keepdim=True)
    return torch.exp(
        log_sum / positive.to(amplitude.dtype).sum((1, 2, 3), keepdim=True).clamp_min(1)
    )


class LogScaling(Settings):
    """Log amplitude, with 0 at `floor_db` under the level and 1 at `ceiling_db` over it."""

    floor_db: float = Field(20.0, gt=0)
    """The floor is added to the amplitude, so exact zeros stay finite."""
    ceiling_db: float = Field(40.0, gt=0)
    """Brighter pixels go above 1; nothing is clipped."""

    def __call__(self, pixels: Tensor) -> Tensor:
        """`pixels` are complex or amplitude, already divided by their level."""
        floor = 10 ** (-self.floor_db / 20)
        span = (self.floor_db + self.ceiling_db) / 20 * math.log(10)
        return torch.log1p(pixels.abs() / floor) / span

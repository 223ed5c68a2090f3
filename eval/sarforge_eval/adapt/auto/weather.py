"""What changes between two scenes of the same ground: each channel's gain, and wind on water."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from scipy.ndimage import uniform_filter

from sarforge.io.polarisation import band_polarisation

GAIN_DB = 1.5
"""The standard deviation of a channel's gain, which stands for incidence and moisture too."""
_CALM_DB, _WINDY_DB, _BREEZE_DB = -15.0, -1.0, -8.0
"""Water's brightness, against that of bright ground."""
_CROSS_DB = 4.0
_CELL = 128


@dataclass(frozen=True, eq=False)
class Weather:
    """Makes other acquisitions of labelled ground.

    Wind roughens water, which then returns nearly as much as land in a co-polarised channel, and
    stays dark in a cross-polarised one. So wind is a floor under the co-polarised channels' local
    brightness. It needs no labels, and leaves the speckle as it is. Where no cross-polarised
    channel could tell such water from land, the wind stays a breeze.
    """

    bright_db: np.ndarray
    """(channels,): the upper quartile of each channel's local brightness."""
    is_crossed: np.ndarray
    """(channels,) bool."""

    @classmethod
    def of(cls, images: Sequence[np.ndarray], names: Sequence[str] = ()) -> "Weather":
        """From (channels, rows, cols) pixels. Unnamed channels are crossed if much the darker."""
        local = np.concatenate([_local_db(i)[:, ::8, ::8].reshape(len(i), -1) for i in images], 1)
        bright_db = np.quantile(local, 0.75, axis=1)
        found = [band_polarisation(name) or "" for name in names]
        if found and all(name[:1] in ("H", "V") for name in found):
            return cls(bright_db, np.array([name[0] != name[1] for name in found]))
        return cls(bright_db, bright_db < bright_db.max() - _CROSS_DB)

    def __call__(self, pixels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The pixels under a gain and a wind that both vary smoothly over the image."""
        most = _WINDY_DB if self.is_crossed.any() else _BREEZE_DB
        *gains, wind = _fields(len(pixels) + 1, pixels.shape[1:], rng)
        floor = np.minimum(most, (_CALM_DB + most) / 2 + (most - _CALM_DB) / 2 * wind)
        lift = np.maximum(self.bright_db[:, None, None] + floor - _local_db(pixels), 0)
        change_db = GAIN_DB * np.stack(gains) + lift * ~self.is_crossed[:, None, None]
        return pixels * 10 ** (change_db / 20).astype(np.float32)


def _local_db(pixels: np.ndarray) -> np.ndarray:
    return 10 * np.log10(np.maximum(uniform_filter(np.abs(pixels) ** 2, (1, 5, 5)), 1e-6))


def _fields(count: int, shape: Sequence[int], rng: np.random.Generator) -> np.ndarray:
    """(count, rows, cols) smooth noise of about unit spread."""
    knots = rng.standard_normal((1, count, *(-(-side // _CELL) for side in shape)), np.float32)
    return F.interpolate(torch.from_numpy(knots), tuple(shape), mode="bicubic")[0].numpy()

"""Random numbers that belong to a sample and not to a process.

Each number is a hash of the sample's key and a counter (SplitMix64). A sample is thus augmented
alike on any worker and device, and a resumed run needs no generator state.
"""

import math

import torch
from torch import Tensor

_GOLDEN, _MIX_1, _MIX_2 = (
    c - 2**64 for c in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
)
_AHEAD = 32


def _fold(state: Tensor, bits: int) -> Tensor:
    # torch shifts in the sign bit; the mask makes the shift a logical one.
    return state.bitwise_xor_((state >> bits).bitwise_and_((1 << 64 - bits) - 1))


class SampleRng:
    """Random numbers for each sample of a batch, made from its (batch,) int64 `keys`.

    Successive calls give fresh numbers, with one row for each sample.
    """

    def __init__(self, keys: Tensor) -> None:
        self._keys = keys
        self._used = 0
        self._ready, self._ready_from = keys.new_empty(len(keys), 0, dtype=torch.float32), 0

    def _bits(self, count: int) -> Tensor:
        """Of the next `count` numbers, which stay unused."""
        counter = torch.arange(self._used + 1, self._used + count + 1, device=self._keys.device)
        state = _fold(self._keys[:, None] + counter * _GOLDEN, 30).mul_(_MIX_1)
        return _fold(state, 27).mul_(_MIX_2)

    def _units(self, count: int) -> Tensor:
        """Most calls want a number or two, and hashing many at once costs no more."""
        if self._used + count > self._ready_from + self._ready.shape[1]:
            state = self._bits(max(count, _AHEAD))
            self._ready = (state >> 40).bitwise_and_(2**24 - 1).float().mul_(2**-24)
            self._ready_from = self._used
        self._used += count
        return self._ready.narrow(1, self._used - count - self._ready_from, count)

    def skip(self, count: int) -> None:
        """Pass over `count` numbers of each sample, so that later draws keep their values."""
        self._used += count

    def uniform(self, *shape: int, low: float = 0.0, high: float = 1.0) -> Tensor:
        """Draw (batch, *shape) float32 numbers from `low` up to `high`."""
        unit = self._units(math.prod(shape))
        values = unit if (low, high) == (0, 1) else low + (high - low) * unit
        return values.reshape(len(self._keys), *shape)

    def chance(self, probability: float, *shape: int) -> Tensor:
        """Draw (batch, *shape) booleans, each of which is True with this probability."""
        return self.uniform(*shape) < probability

    def integers(self, stop: int, *shape: int) -> Tensor:
        """Draw (batch, *shape) int64 numbers from 0 to `stop` − 1."""
        return (self.uniform(*shape) * stop).long().clamp_(max=stop - 1)

    def for_copies(self, count: int) -> "SampleRng":
        """Independent draws for `count` copies of the batch, stacked one after another."""
        keys = self._bits(count).T.flatten()
        self.skip(count)
        return SampleRng(keys)

"""The one rule for which pixels are nodata, and the filling that hides them from a network.

Every function takes NumPy arrays or torch tensors of (..., rows, cols), and uses only operations
that ONNX has. So readers, training and exported models all run this same code.
"""

import sys
from collections.abc import Callable
from operator import and_, or_
from typing import Any, TypeVar

import numpy as np

Array = TypeVar("Array", bound=Any)
MAX_AMPLITUDE = 1e18
"""Anything larger is an undeclared fill value, such as −3.4e38."""
BORDER_RUN = 16
"""The fewest zeros in a line that can be a border. A power of two."""
_FAINT_STEPS = 4
_FAINT_SHARE, _ZERO_SHARE = 1 / 3, 1 / 50


def _library(array: Any) -> Any:
    return np if isinstance(array, np.ndarray) else sys.modules["torch"]


def _padded(flags: Array, width: int) -> Array:
    xp = _library(flags)
    edge = [xp.zeros_like(flags[..., :1])] * width
    return xp.concatenate([*edge, flags, *edge], axis=-1)


def _slid(flags: Array, join: Callable[[Array, Array], Array]) -> Array:
    """`join` over every window of `BORDER_RUN` along the last axis, which becomes shorter."""
    for power in range(BORDER_RUN.bit_length() - 1):
        flags = join(flags[..., 2**power :], flags[..., : -(2**power)])
    return flags


def _in_runs(flags: Array) -> Array:
    """The flags that lie in a run of `BORDER_RUN` or more along the last axis."""
    return _slid(_slid(_padded(flags, BORDER_RUN - 1), and_), or_)


def _near(flags: Array) -> Array:
    return _slid(_slid(_padded(flags, BORDER_RUN - 1), or_), or_)


def _beside(flags: Array) -> Array:
    padded = _padded(flags, 1)
    return padded[..., 2:] | padded[..., :-2]


def _either_way(along_rows: Callable[[Array], Array], flags: Array) -> Array:
    return along_rows(flags) | along_rows(flags.mT).mT


def _in_blank_lines(zero: Array) -> Array:
    return _in_runs((~zero).sum(-1) == 0)[..., None] & zero


def zero_border(amplitude: Array, measured: Array) -> Array:
    """True where zeros mark missing data. Only the `measured` pixels count as evidence.

    Zeros in a line of `BORDER_RUN` or more are a border, unless the image fades into them. That is
    how a dark 8-bit background looks: the pixels around its zeros are zeros too, or one to four
    steps of the integers that it was stored in. A border ends at once in ordinary ground.
    `BORDER_RUN` whole rows or columns of zeros are a border in any image.
    """
    xp, image = _library(amplitude), {"axis": (-2, -1), "keepdims": True}
    zero = (amplitude == 0) & measured
    runs = _either_way(_in_runs, zero)
    rim = _either_way(_beside, runs) & ~runs & measured
    step = xp.amin(xp.where(measured & ~zero, amplitude, MAX_AMPLITUDE), **image)
    steps = xp.minimum(xp.where(rim, amplitude, 0), (_FAINT_STEPS + 0.5) * step) / step
    faint, count = rim & (abs(steps - steps.round()) < 1e-3), rim.sum(**image)
    fades = (faint.sum(**image) > _FAINT_SHARE * count) & (
        (rim & zero).sum(**image) > _ZERO_SHARE * count
    )
    # Where a slanted border leaves the image, its last lines are shorter than a run.
    border = _near(_near(runs).mT).mT & zero & _either_way(_beside, zero)
    return (border & ~fades) | (_either_way(_in_blank_lines, zero | ~measured) & zero)


def _may_hold_run(flags: np.ndarray) -> bool:
    """A quick test that the scattered zeros of an SLC fail: it looks at every fourth pixel."""
    for lines in (flags, flags.T):
        some = lines[:: BORDER_RUN // 4]
        if (some[:-3] & some[1:-2] & some[2:-1] & some[3:]).any():
            return True
    return False


def valid_pixels(data: np.ndarray, declared: np.ndarray | None = None) -> np.ndarray:
    """(rows, cols), True where every channel of (channels, rows, cols) holds a measurement.

    `declared` is what the file's own nodata value and masks leave valid.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        peak = np.abs(data if data.dtype.kind in "fc" else data.astype(np.float32)).max(axis=0)
        peak = peak.astype(np.float32, copy=False)
        valid = peak <= MAX_AMPLITUDE  # a NaN fails this too
    if declared is not None:
        valid &= declared
    zero = valid & (peak == 0)
    if np.count_nonzero(zero) >= BORDER_RUN and _may_hold_run(zero | ~valid):
        valid &= ~zero_border(peak, valid)
    return valid


def _take(values: Array, indices: Array) -> Array:
    """Along the last axis. `indices` may have 1 where `values` has channels."""
    if isinstance(values, np.ndarray):
        return np.take_along_axis(values, indices, -1)  # type: ignore[return-value]
    return values.gather(-1, indices.expand_as(values))


def _reflected(values: Array, valid: Array) -> tuple[Array, Array]:
    """Each row filled by reflection at its nearest valid pixel, and the distance to that pixel."""
    xp, far = _library(valid), 2**30
    place = xp.ones_like(valid).cumsum(-1) - 1
    rank = valid.cumsum(-1)
    count = rank[..., -1:]
    places = xp.where(valid, place, far)
    places = np.sort(places) if xp is np else places.sort(-1).values
    back = xp.where(rank > 0, place - _take(places, (rank - 1).clip(0)), far)
    ahead = xp.where(rank < count, _take(places, xp.minimum(rank, place)) - place, far)
    # Counting among the valid pixels alone, a reflection never lands on more nodata.
    period = 2 * count.clip(1)
    folded = xp.where(back <= ahead, rank - back.clip(1), rank + ahead - 1) % period
    source = _take(places, xp.minimum(folded, period - 1 - folded))
    return _take(values, xp.where(count > 0, source, place)), xp.minimum(back, ahead)


def filled(values: Array, valid: Array) -> Array:
    """`values` with nodata filled by reflection at its edge, as an image's own edge is padded.

    Left dark, nodata would pass for water or shadow. `valid` has as many axes as `values`, with 1
    for the channels.
    """
    xp = _library(valid)
    across, to_side = _reflected(values, valid)
    down, to_end = _reflected(values.mT, valid.mT)
    reached = (valid.sum(-1)[..., None] > 0) | (valid.mT.sum(-1)[..., None, :] > 0)
    return _reflected(xp.where(to_side <= to_end.mT, across, down.mT), reached)[0]

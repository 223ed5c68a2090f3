"""What real bands hold, judged from their names and values where no metadata says."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from sarforge.io.containers.bands import Bands
from sarforge.io.containers.source import Source
from sarforge.io.image import PixelKind, Window

_SAMPLE_SIDE = 192
_ENOUGH_PIXELS = 2 * _SAMPLE_SIDE**2
_FEWEST_PIXELS = 16
_NEGLIGIBLE_SHARE = 0.01
_SETTLE = (
    "Say what it holds with --pixels (pixels= in Python): complex for I/Q pairs, "
    "amplitude, intensity or db."
)
_WORDS: dict[PixelKind, set[str]] = {
    "db": {"db", "decibel", "decibels"},
    "amplitude": {"amplitude", "magnitude"},
    "intensity": {"intensity", "power", "sigma0", "gamma0", "beta0"},
}


def is_fill(values: np.ndarray) -> np.ndarray:
    """The values that tools write for nodata, often without declaring it."""
    if values.dtype.itemsize == 1:
        return np.zeros(values.shape, bool)
    return np.asarray((values == -9999) | (values == -32768) | (values < np.float32(-1e30)))


def kind_from_names(names: Sequence[str]) -> PixelKind | None:
    """From band names such as "i_VV" and "q_VV", or "Sigma0_VV_db"."""
    words = [set(re.split(r"[\W_]+", name.lower())) for name in names]
    if not words:
        return None
    if (
        len(words) % 2 == 0
        and all(band & {"i", "real", "re"} for band in words[::2])
        and all(band & {"q", "imag", "imaginary", "im"} for band in words[1::2])
    ):
        return "complex"
    return next((kind for kind, known in _WORDS.items() if all(b & known for b in words)), None)


def _sample_windows(rows: int, cols: int) -> Iterator[Window]:
    """A small image whole; of a large one, a 5 × 5 grid of windows, the diagonal first."""
    if rows * cols <= 8 * _ENOUGH_PIXELS:
        yield Window(0, 0, rows, cols)
        return
    height, width = min(rows, _SAMPLE_SIDE), min(cols, _SAMPLE_SIDE)
    order = (2, 1, 3, 0, 4)
    for shift in range(5):
        for step in range(5):
            row, col = order[step], order[(step + shift) % 5]
            yield Window((rows - height) * row // 4, (cols - width) * col // 4, height, width)


def sample(bands: Bands) -> np.ndarray:
    """(bands, pixels) of measurements: no nodata, and no pixel that is zero in every band."""
    found = []
    for window in _sample_windows(*bands.shape[1:]):
        values = bands.read(window).reshape(bands.shape[0], -1)
        unusable = ~np.isfinite(values) | is_fill(values)
        if bands.nodata is not None:
            unusable |= values == bands.nodata
        keep = ~unusable.any(axis=0) & values.any(axis=0)
        if bands.valid:
            keep &= bands.valid(window).ravel()
        found.append(values.compress(keep, axis=1))
        if sum(part.shape[1] for part in found) > _ENOUGH_PIXELS:
            break
    return np.concatenate(found, axis=1)


def _is_iq(i: np.ndarray, q: np.ndarray) -> bool:
    """Speckle has uniform phase: signs are balanced and unrelated, and I is as large as Q.

    Counting signs keeps one bright target from swaying the answer.
    """
    sign_i, sign_q = np.sign(i), np.sign(q)
    imbalances = (sign_i, sign_q, sign_i * sign_q, np.sign(np.abs(i) - np.abs(q)))
    tolerance = min(0.2 + 4 / np.sqrt(i.size), 0.7)
    both_signs = min(i.max(), q.max()) > 0 > max(i.min(), q.min())
    return bool(both_signs and all(abs(signs.mean()) < tolerance for signs in imbalances))


def _is_db(band: np.ndarray) -> bool:
    """Calibrated backscatter lies mostly well under 0 dB, where no linear measure can."""
    low, median, high = np.percentile(band, [1, 50, 99])
    return bool(-100 < low < median < -3 and high < 60)


def kind_from_values(source: Source, bands: Bands) -> tuple[PixelKind, str]:
    """The kind, and a note on the evidence. Refuses what the values do not settle."""
    assumed = "Taken as amplitude, since nothing says otherwise; --pixels intensity or db does."
    if bands.dtype.kind in "bu":
        return "amplitude", assumed
    values = sample(bands).astype(np.float64)
    count, rows, cols = bands.shape
    if values.shape[1] == 0:
        if rows * cols > 8 * _ENOUGH_PIXELS:
            raise source.error(
                f"is empty wherever it was sampled, so its kind is unknown. {_SETTLE}"
            )
        return "amplitude", assumed
    negative = (values < 0).mean(axis=1).max()
    is_class_map = bands.dtype.kind == "i" and count == 1 and values.min() >= -1
    if negative <= _NEGLIGIBLE_SHARE or is_class_map:
        return "amplitude", assumed
    if values.shape[1] >= _FEWEST_PIXELS:
        if count % 2 == 0 and all(map(_is_iq, values[::2], values[1::2])):
            return "complex", "Bands taken as I/Q pairs: they have equal power and uniform phase."
        if all(map(_is_db, values)):
            return "db", "Taken as dB: most values lie between -100 and -3, as no linear ones can."
    raise source.error(
        f"has negative values, so it is not amplitude, but is clearly neither I/Q nor dB. {_SETTLE}"
    )

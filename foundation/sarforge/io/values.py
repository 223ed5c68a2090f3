"""Which numbers can be radar pixels of which kind. Samples are (bands, pixels), without nodata."""

from typing import Literal

import numpy as np

PixelKind = Literal["complex", "amplitude", "intensity", "db"]
FEWEST_PIXELS = 16
NEGLIGIBLE_SHARE = 0.01
CALIBRATED_CEILING = 3.0
"""The median of calibrated backscatter is under this, and that of digital numbers is over it."""
FILL_VALUES = (-9999, -32768)
_WIDEST_DB_RANGE = 90
_DECLARE_SCALE = "Declare the scale, as in `gdal_translate -a_scale {:g}`, or divide the values."


def is_fill(values: np.ndarray) -> np.ndarray:
    """The values that tools write for nodata, often without declaring it."""
    if values.dtype.itemsize == 1:
        return np.zeros(values.shape, bool)
    first, second = FILL_VALUES
    return np.asarray((values == first) | (values == second) | (np.abs(values) > np.float32(1e30)))


def is_iq(i: np.ndarray, q: np.ndarray) -> bool:
    """Speckle has uniform phase: signs are balanced and unrelated, and I is as large as Q.

    Counting signs keeps one bright target from swaying the answer.
    """
    sign_i, sign_q = np.sign(i), np.sign(q)
    imbalances = (sign_i, sign_q, sign_i * sign_q, np.sign(np.abs(i) - np.abs(q)))
    tolerance = min(0.2 + 4 / np.sqrt(i.size), 0.7)
    both_signs = min(i.max(), q.max()) > 0 > max(i.min(), q.min())
    return bool(both_signs and all(abs(signs.mean()) < tolerance for signs in imbalances))


def _quantiles(band: np.ndarray) -> np.ndarray:
    """At 1%, 50% and 99%. The least value is left out, since it may be a floor for log(0)."""
    above = band[band > band.min()]
    return np.percentile(above if above.size >= FEWEST_PIXELS else band, [1, 50, 99])


def is_db(band: np.ndarray) -> bool:
    """Calibrated backscatter lies mostly well under 0 dB, where no linear measure can."""
    low, median, high = np.percentile(band, [1, 50, 99])
    return bool(-100 < low < median < -3 and median > -60 and high < 60)


def scaled_db(band: np.ndarray) -> str | None:
    """The cause and the fix, if the band holds dB that were multiplied to fit in integers."""
    low, median, high = _quantiles(band)
    if median >= 0 or (median > -60 and high - low < _WIDEST_DB_RANGE):
        return None
    factor = next((f for f in (10, 100, 1000) if median > -35 * f and high - low < 70 * f), None)
    if factor is None or (band < 0).mean() < 0.75:
        return None
    return (
        f"its median is {median:,.0f}, which no backscatter has in dB: it looks like "
        f"dB × {factor}. {_DECLARE_SCALE.format(1 / factor)}"
    )


def _not_db(band: np.ndarray) -> str | None:
    low, median, high = _quantiles(band)
    if low >= 0 and median < CALIBRATED_CEILING:
        return (
            f"it has no negative value and a median of {median:.3g}, so it is linear and not dB. "
            "Use --pixels intensity, or amplitude."
        )
    if not -60 < median < 120 or high - low > _WIDEST_DB_RANGE:
        return (
            f"its values run from {low:,.0f} to {high:,.0f}, which no backscatter does in dB. "
            "Use --pixels amplitude for digital numbers and display images, --nodata for a fill "
            "value, or `gdal_translate -a_scale -a_offset` for dB that were rescaled."
        )
    return None


def _not_linear(band: np.ndarray, kind: PixelKind) -> str | None:
    if (negative := (band < 0).mean()) <= NEGLIGIBLE_SHARE:
        return None
    low, high = np.percentile(band, [1, 99])
    looks_like_db = low < -5 and high < 60
    # Noise subtraction leaves negative intensities, but small ones, and in half the pixels at most.
    if kind == "intensity" and not looks_like_db and negative < 0.75:
        return None
    fix = (
        "They look like dB: use --pixels db, or --nodata if they are a fill value."
        if looks_like_db
        else "Say what they are with --pixels, or with --nodata if they are a fill value."
    )
    return f"{negative:.0%} of its values are negative, so they are not {kind}. {fix}"


def _not_iq(band: np.ndarray) -> str | None:
    signed = band[band != 0]
    if signed.size < 4 * FEWEST_PIXELS or NEGLIGIBLE_SHARE < (signed < 0).mean() < 0.95:
        return None
    return (
        "one of its bands hardly ever changes sign, so they are not I/Q pairs. "
        "Use --pixels amplitude, intensity or db."
    )


def contradiction(sample: np.ndarray, kind: PixelKind) -> str | None:
    """Why real bands cannot be of this kind, and the fix; None if they can."""
    if sample.shape[1] < FEWEST_PIXELS or (
        kind in ("amplitude", "intensity") and sample.min() >= 0
    ):
        return None
    for band in sample.astype(np.float64):
        if kind == "complex":
            cause = _not_iq(band)
        else:
            cause = scaled_db(band) or (_not_db(band) if kind == "db" else _not_linear(band, kind))
        if cause:
            return cause
    return None

"""Removing the azimuth phase ramp of TOPS and spotlight products.

A steered beam makes the Doppler centroid drift along azimuth, by 0.007 cycles a line on every
line of Sentinel-1 IW, so no single shift centres the spectrum.
"""

import numpy as np

from sarforge.signal.spectrum import phasor

MAX_DOPPLER_RATE = 0.05
"""Cycles a line². Sentinel-1 EW, the steepest product in common use, stays under half of this."""
_OVERSAMPLING = 16
_SIGNIFICANCE = 8.0


def doppler_rate(unit: np.ndarray) -> float:
    """Drift of the Doppler centroid in cycles a line², or 0 if the pixels show none.

    `unit` is (channels, rows, cols) of unit modulus. The correlation of each line with the next
    turns at the rate sought, so the rate is the peak of that sequence's spectrum.
    """
    lines = np.vecdot(unit[:, :-1], unit[:, 1:]).sum(axis=0)
    if len(lines) < 8:
        return 0.0
    bins = _OVERSAMPLING << (len(lines) - 1).bit_length()
    power = np.abs(np.fft.fft(lines, bins)) ** 2
    reach = int(MAX_DOPPLER_RATE * bins)
    peak = int(power[np.arange(-reach, reach + 1)].argmax()) - reach
    # What the best tone leaves unexplained is noise; the tone must beat a constant by far more.
    noise = float(np.vdot(lines, lines).real) - power[peak] / len(lines)
    if power[peak] - power[0] <= _SIGNIFICANCE * max(noise, 0):
        return 0.0
    before, at, after = power[[peak - 1, peak, peak + 1]]
    curvature = before - 2 * at + after
    offset = np.clip((before - after) / (2 * curvature), -1, 1) if curvature < 0 else 0
    return float(peak + offset) / bins


def deramp(pixels: np.ndarray, rate: float) -> np.ndarray:
    """Remove a drift of `rate` cycles a line². The centroid of the middle line remains."""
    line = np.arange(pixels.shape[1]) - pixels.shape[1] / 2
    return pixels * phasor(-rate * line**2 / 2)[:, None]

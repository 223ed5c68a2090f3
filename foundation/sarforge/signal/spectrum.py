"""Centring the spectrum of a complex tile, and making it symmetric.

The real and imaginary parts of speckle are independent only if its power spectrum is even,
S(f) = S(−f). Pixels are (channels, rows, cols) complex64 and frequencies are in cycles a sample.
All channels are treated alike, which keeps the phase between polarisations.
"""

import numpy as np

AZIMUTH, RANGE = 1, 2
_LAGS = range(2, 7)
_TOLERATED_ASYMMETRY = 0.01
# Over 1 / pixels: what the asymmetry seldom exceeds on oversampled speckle with an even spectrum.
_ASYMMETRY_NOISE = 50.0
_MAX_GAIN = 2.0
_PADDING = 16


def unit_modulus(pixels: np.ndarray) -> np.ndarray:
    """Phase alone, so that a bright target counts as any other pixel. Zeros stay zero."""
    return pixels * (1 / np.maximum(np.abs(pixels), np.float32(1e-30)))


def phasor(cycles: np.ndarray) -> np.ndarray:
    """exp(2πj·cycles) as complex64, exact however many turns there are."""
    angle = (2 * np.pi * (cycles - np.rint(cycles))).astype(np.float32)
    result = np.empty(angle.shape, np.complex64)
    result.real, result.imag = np.cos(angle), np.sin(angle)
    return result


def _along(values: np.ndarray, axis: int) -> np.ndarray:
    return values[:, None] if axis == AZIMUTH else values


def _autocorrelation(unit: np.ndarray, axis: int, lag: int) -> complex:
    """Summed over the flattened tile, for speed; the few pairs that span an edge are noise."""
    step = lag * (unit.shape[RANGE] if axis == AZIMUTH else 1)
    flat = unit.ravel()
    return complex(np.vdot(flat[:-step], flat[step:]))


def centroid(unit: np.ndarray, axis: int) -> float:
    """The circular mean frequency of unit-modulus pixels: in azimuth, the Doppler centroid."""
    return float(np.angle(_autocorrelation(unit, axis, 1)) / (2 * np.pi))


def shift(pixels: np.ndarray, frequency: float, axis: int) -> np.ndarray:
    """Move `frequency` to zero. Amplitudes stay as they are."""
    return pixels * _along(phasor(-frequency * np.arange(pixels.shape[axis])), axis)


def is_lopsided(unit: np.ndarray, axis: int) -> bool:
    """Whether centred unit-modulus pixels have a spectrum that is uneven beyond doubt.

    An even spectrum has a real autocorrelation. The squared imaginary parts add up to about the
    share of one component's variance that the other explains.
    """
    flat = unit.ravel()
    count = float(np.vdot(flat, flat).real)
    if count < 1 or unit.shape[axis] <= _LAGS.stop:
        return False
    asymmetry = 2 * sum((_autocorrelation(unit, axis, lag).imag / count) ** 2 for lag in _LAGS)
    return asymmetry > _TOLERATED_ASYMMETRY + _ASYMMETRY_NOISE * len(unit) / count


def _speckle_spectrum(pixels: np.ndarray, axis: int, bins: int) -> np.ndarray:
    """√S(f) along `axis`, with the scene's brightness divided out."""
    from scipy import fft, ndimage

    brightness = ndimage.uniform_filter(np.abs(pixels), (1, 15, 15))
    speckle = pixels / np.maximum(brightness, 1e-5 * brightness.max())
    taper = np.hanning(pixels.shape[axis] + 2)[1:-1].astype(np.float32)
    power = np.abs(fft.fft(speckle * _along(taper, axis), bins, axis)) ** 2
    profile = power.mean(axis=(0, AZIMUTH + RANGE - axis), dtype=np.float64)
    return np.asarray(np.sqrt(ndimage.gaussian_filter1d(profile, bins / 256, mode="wrap")))


def symmetrise(pixels: np.ndarray, axis: int) -> np.ndarray:
    """Make a roughly centred spectrum even along `axis`, with the least change to the pixels.

    The spectrum is folded where it best matches its mirror image, and √S(f) and √S(−f) are both
    brought to their mean. The filter is real, so nothing moves in the image, and its gain is
    capped, so a band that only one side has is cut and not made up from noise.
    """
    from scipy import fft

    length = pixels.shape[axis]
    bins = fft.next_fast_len(length + _PADDING)
    root = _speckle_spectrum(pixels, axis, bins)
    match = np.fft.ifft(np.fft.fft(root) ** 2).real  # match[k] = Σ root[f] · root[k − f]
    folds = np.arange(-(bins // 4), bins // 4 + 1)
    fold = int(folds[match[folds].argmax()])
    mirror = root[(fold - np.arange(bins)) % bins]
    target = np.minimum((root + mirror) / 2, _MAX_GAIN * np.minimum(root, mirror))
    gain = (target / np.maximum(root, 1e-30)).astype(np.float32)
    filtered = fft.ifft(fft.fft(pixels, bins, axis) * _along(gain, axis), axis=axis)
    return shift(filtered.take(np.arange(length), axis), fold / (2 * bins), axis)

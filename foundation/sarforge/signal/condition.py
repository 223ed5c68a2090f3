"""Conditioning: making the real and imaginary parts of a complex tile independent."""

import itertools

import numpy as np

from sarforge.signal import spectrum
from sarforge.signal.deramp import deramp, doppler_rate
from sarforge.signal.spectrum import AZIMUTH, RANGE

MAX_TILE = 1024
_BLOCK = 128


def condition(pixels: np.ndarray, tops_phase: np.ndarray | None = None) -> np.ndarray:
    """Deramp a tile, centre its spectrum and, if that is lopsided, make it symmetric.

    `pixels` are complex (channels, rows, cols), finite, with azimuth down the rows and zero at
    nodata. `tops_phase` is the annotated ramp in radians, (rows, cols); any ramp that it leaves,
    or the whole ramp without it, is estimated from the pixels. The centroid varies over a
    scene, so an array with a side over `MAX_TILE` is done in blocks, whose phases do not join.

    Only phases change unless the spectrum is lopsided. In every case zeros stay zero, each
    channel keeps its mean intensity and nothing moves.
    """
    pixels = np.ascontiguousarray(pixels, np.complex64)
    if tops_phase is not None:
        pixels = pixels * spectrum.phasor(np.asarray(tops_phase, np.float64) / (-2 * np.pi))
    if max(pixels.shape[1:]) <= MAX_TILE:
        return _condition_tile(pixels)
    result = np.empty_like(pixels)
    for rows, cols in itertools.product(*map(_blocks, pixels.shape[1:])):
        result[:, rows, cols] = _condition_tile(pixels[:, rows, cols].copy())
    return result


def _blocks(size: int) -> list[slice]:
    count = max(1, size // _BLOCK)
    return [slice(size * i // count, size * (i + 1) // count) for i in range(count)]


def _condition_tile(pixels: np.ndarray) -> np.ndarray:
    unit = spectrum.unit_modulus(pixels)
    if rate := doppler_rate(unit):
        pixels, unit = deramp(pixels, rate), deramp(unit, rate)
    for axis in (AZIMUTH, RANGE):
        frequency = spectrum.centroid(unit, axis)
        pixels, unit = (spectrum.shift(each, frequency, axis) for each in (pixels, unit))
    for axis in (AZIMUTH, RANGE):
        if spectrum.is_lopsided(unit, axis):
            pixels = _with_energy_of(pixels, spectrum.symmetrise(pixels, axis))
    return pixels


def _with_energy_of(original: np.ndarray, filtered: np.ndarray) -> np.ndarray:
    filtered[original == 0] = 0
    wanted, found = (
        np.square(np.abs(each), dtype=np.float64).sum(axis=(1, 2), keepdims=True)
        for each in (original, filtered)
    )
    return np.asarray(filtered * np.sqrt(wanted / np.maximum(found, 1e-300)).astype(np.float32))

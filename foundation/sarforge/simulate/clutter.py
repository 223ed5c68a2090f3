"""Random textures of natural ground."""

import numpy as np
from scipy import fft, spatial


def from_db(decibels: np.ndarray | float) -> np.ndarray:
    """As a ratio of intensities."""
    return np.power(10.0, np.divide(decibels, 10))


def smooth_noise(side: int, scale_px: float, rng: np.random.Generator) -> np.ndarray:
    """(side, side) Gaussian field of unit variance, whose features are about `scale_px` wide."""
    down, right = (
        np.exp(-((np.pi * scale_px * f(side)) ** 2)) for f in (fft.fftfreq, fft.rfftfreq)
    )
    spectrum = fft.rfft2(rng.standard_normal((side, side), np.float32))
    return fft.irfft2(spectrum * np.outer(down, right), (side, side)) / np.mean(down**2)


def grass(side: int, pixel_m: float, rng: np.random.Generator) -> np.ndarray:
    """Backscatter near 1, with tufts and broader patches of random strength."""
    tufts = rng.uniform(0.5, 1.5) * smooth_noise(side, max(0.3 / pixel_m, 1), rng)
    return from_db(tufts + rng.uniform(0.3, 1.2) * smooth_noise(side, max(2 / pixel_m, 4), rng))


def fields(side: int, pixel_m: float, rng: np.random.Generator) -> np.ndarray:
    """Backscatter of a patchwork of fields, some of them ploughed."""
    count = int(np.clip((side * pixel_m / 70) ** 2, 5, 2000))
    places = np.indices((side, side)).reshape(2, -1).T
    field = spatial.KDTree(rng.uniform(0, side, (count, 2))).query(places)[1]
    direction = rng.uniform(0, np.pi, count)
    waves = np.stack([np.cos(direction), np.sin(direction)], 1) * rng.uniform(0.3, 0.9, (count, 1))
    depth_db = rng.uniform(1, 3, count) * (rng.random(count) < 0.25)
    furrows_db = depth_db[field] * np.sin((places * waves[field]).sum(1))
    level_db = rng.normal(0, 3, count)[field] + furrows_db
    return from_db(level_db).reshape(side, side) * grass(side, pixel_m, rng)

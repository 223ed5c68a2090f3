"""Small generated scenes for tests of conditioning and ingest."""

import numpy as np

from sarforge.data.shards.manifest import read_manifest
from sarforge.data.shards.tar import read_shard


def speckle(rows=64, cols=None, seed=0, centroid=(0.0, 0.0), rate=0.0, tilt=0.0, channels=1):
    """Band-limited speckle of mean intensity 1, whose azimuth spectrum may slope by `tilt`."""
    shape = (channels, rows, cols or rows)
    rng = np.random.default_rng(seed)
    spectrum = rng.normal(size=shape) + 1j * rng.normal(size=shape)
    azimuth, across = np.fft.fftfreq(shape[1])[:, None], np.fft.fftfreq(shape[2])
    spectrum *= (abs(azimuth) < 0.35) * (abs(across) < 0.4) * (1 + tilt * azimuth / 0.35)
    line, sample = np.arange(shape[1])[:, None], np.arange(shape[2])
    cycles = centroid[0] * line + centroid[1] * sample + rate * line**2 / 2
    pixels = np.fft.ifft2(spectrum) * np.exp(2j * np.pi * cycles)
    return (pixels / np.sqrt(np.mean(abs(pixels) ** 2))).astype(np.complex64)


def save(path, array):
    path.parent.mkdir(parents=True, exist_ok=True)
    np.save(path, array[0] if array.ndim == 3 and len(array) == 1 else array)
    return path


def save_chips(folder, count, side=32, seed=0, gain=1.0):
    for index in range(count):
        save(folder / f"{index:03}.npy", speckle(side, seed=(seed, index)) * np.float32(gain))
    return folder


def samples_of(root):
    return [sample for shard in read_manifest(root).shards for sample in read_shard(root, shard)]


def slow_leak(pixels):
    """The leak of (rows, cols) pixels by its definition, in the worse direction."""
    unit = np.exp(1j * np.angle(pixels))
    found = []
    for row in range(0, len(unit) - 31, 32):
        for col in range(0, unit.shape[1] - 127, 128):
            x, y = (part[row : row + 32, col : col + 128] for part in (unit.real, unit.imag))
            pairs = (x[:-1], y[1:]), (x[:, :-1], y[:, 1:])
            found.append([abs(np.corrcoef(a.ravel(), b.ravel())[0, 1]) for a, b in pairs])
    return np.mean(found, axis=0).max()

"""How much the real part of a complex image tells of its imaginary part."""

import numpy as np

from sarforge.signal.spectrum import unit_modulus

BLOCK = (32, 128)
HIGH_LEAK = 0.06
"""Above this, MERLIN starts to copy speckle. Independent parts measure 0.01 to 0.03."""


def _blocks(planes: np.ndarray) -> np.ndarray:
    """(channels, down, rows, across, cols): equal blocks, as near to `BLOCK` as fit."""
    channels, rows, cols = planes.shape
    down, across = max(1, rows // BLOCK[0]), max(1, cols // BLOCK[1])
    rows, cols = rows // down, cols // across
    return planes[:, : down * rows, : across * cols].reshape(channels, down, rows, across, cols)


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("cdiaj,cdiaj->cda", first, second))


def leak_by_axis(pixels: np.ndarray) -> tuple[float, float]:
    """`leak` towards the next pixel in azimuth, and towards the next in range."""
    unit = unit_modulus(pixels.reshape(-1, *pixels.shape[-2:]))
    real, imaginary = _blocks(unit.real.copy()), _blocks(unit.imag.copy())
    real_energy, imaginary_energy = _dot(real, real), _dot(imaginary, imaginary)
    norm = np.maximum(np.sqrt(real_energy * imaginary_energy), 1e-12)
    filled = real_energy + imaginary_energy  # blocks count by their non-zero pixels
    if not filled.any():
        return 0.0, 0.0

    def mean_correlation(products: np.ndarray, length: int) -> float:
        pairs_share = max(length - 1, 1) / length
        return float(np.average(np.abs(products) / (norm * pairs_share), weights=filled))

    return (
        mean_correlation(_dot(real[:, :, :-1], imaginary[:, :, 1:]), real.shape[2]),
        mean_correlation(_dot(real[..., :-1], imaginary[..., 1:]), real.shape[4]),
    )


def leak(pixels: np.ndarray) -> float:
    """Correlation between the real part and the next pixel's imaginary part, from 0 to 1.

    `pixels` are complex, (channels, rows, cols) or (rows, cols). The correlation is taken on
    unit-modulus pixels in blocks of 32 × 128, since a TOPS ramp cancels it over a whole image.
    Its size is averaged over the blocks, and the worse of azimuth and range is returned.
    """
    return max(leak_by_axis(pixels))

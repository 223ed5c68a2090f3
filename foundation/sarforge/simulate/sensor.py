"""From reflectivity to a single-look complex image: Goodman speckle through a sensor's response."""

from dataclasses import dataclass

import numpy as np
from scipy import fft


@dataclass(frozen=True)
class Sensor:
    """A radar's sampling, geometry and spectrum."""

    pixel_m: float
    """On flat ground, in both directions."""
    incidence_deg: float
    bandwidth: tuple[float, float]
    """Share of the sampling rate, in azimuth and in range."""
    weighting: float
    """α of the window α + (1 − α)·cos over the band: 1 is none, 0.54 is Hamming's."""
    doppler_centroid: float
    """Cycles per sample."""
    gain: float
    """Root mean intensity of ground with unit reflectivity."""
    noise_db: float = -20.0
    """Thermal noise against that ground. It is all that a shadow holds."""

    def _band(self, samples: int, bandwidth: float, centre: float) -> np.ndarray:
        offset = ((fft.fftfreq(samples) - centre + 0.5) % 1 - 0.5) / bandwidth
        window = self.weighting + (1 - self.weighting) * np.cos(2 * np.pi * offset)
        window[np.abs(offset) > 0.5] = 0
        return window / np.sqrt(np.mean(window**2))

    def transfer(self, rows: int, cols: int) -> np.ndarray:
        """The 2-D frequency response, in FFT order. It keeps the mean intensity."""
        azimuth = self._band(rows, self.bandwidth[0], self.doppler_centroid)
        return np.outer(azimuth, self._band(cols, self.bandwidth[1], 0)).astype(np.float32)

    def observe(
        self, reflectivity: np.ndarray, rng: np.random.Generator, points: np.ndarray | None = None
    ) -> np.ndarray:
        """(rows, cols) complex64. `points` is the intensity of scatterers too few to speckle."""
        power = reflectivity + 10 ** (self.noise_db / 10)
        phasors = rng.standard_normal((*power.shape, 2), np.float32).view(np.complex64)[..., 0]
        field = phasors * np.sqrt(power / 2, dtype=np.float32)
        if points is not None:
            field += np.sqrt(points) * phasors / np.maximum(np.abs(phasors), 1e-12)
        return self.gain * fft.ifft2(fft.fft2(field) * self.transfer(*field.shape))

    def expected_intensity(self, reflectivity: np.ndarray) -> np.ndarray:
        """The mean of |observe|² over all speckle: what a perfect despeckler would return."""
        spread = np.abs(fft.ifft2(self.transfer(*reflectivity.shape).astype(np.float64))) ** 2
        blurred = fft.irfft2(fft.rfft2(reflectivity) * fft.rfft2(spread), reflectivity.shape)
        return (self.gain**2 * (blurred + 10 ** (self.noise_db / 10))).astype(np.float32)


SENSORS = {
    "x-airborne": Sensor(0.25, 60, (0.80, 0.80), 0.60, 0.0, 0.05),
    "x-spotlight": Sensor(0.75, 35, (0.85, 0.90), 0.70, 0.30, 120.0),
    "c-stripmap": Sensor(1.5, 42, (0.90, 0.95), 0.85, -0.17, 1500.0, noise_db=-16.0),
}

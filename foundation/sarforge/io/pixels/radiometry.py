"""Calibration, and removal of thermal noise, for any scene that carries the tables."""

from dataclasses import replace

import numpy as np

from sarforge.errors import ReadError
from sarforge.io.image import Window, without_noise
from sarforge.io.scene import Pixels, Scene


def calibrated(scene: Scene) -> Scene:
    """The scene with its calibration applied. Raises if it has none."""
    if scene.is_calibrated:
        return scene.noting(f"Calibrated already: intensity is {scene.backscatter}.")
    if (calibration := scene.calibration) is None:
        raise ReadError(
            f"{scene.source}: SARForge finds no σ⁰ calibration in this {scene.format} product. "
            "Leave out --calibrate."
        )
    noise = scene.noise

    def read_window(window: Window) -> Pixels:
        data, valid = scene.read_window(window)
        return data * calibration(window).astype(np.float32, copy=False), valid

    return replace(
        scene,
        read_window=read_window,
        calibration=None,
        is_calibrated=True,
        noise=noise and (lambda window: noise(window) * calibration(window) ** 2),
    ).noting(f"Calibrated: intensity is {scene.backscatter}.")


def denoised(scene: Scene) -> Scene:
    """Detected pixels lose the noise here. Complex ones keep it until they are despeckled.

    A despeckler needs speckle of the true statistics, which the noise shares with the signal.
    """
    if (noise := scene.noise) is None:
        raise ReadError(
            f"{scene.source}: has no table of thermal noise that SARForge reads; Sentinel-1's "
            "SLC and GRD products do. Leave out --denoise."
        )
    if scene.kind == "complex":
        note = "Thermal noise stays in the complex pixels, and is removed after despeckling."
        return replace(scene, noise_is_pending=True).noting(note)

    def read_window(window: Window) -> Pixels:
        image = scene.read(window)
        intensity = without_noise(image.intensity(), noise(window))
        return intensity if scene.kind == "intensity" else np.sqrt(intensity), image.valid

    return replace(scene, read_window=read_window, noise=None).noting("Thermal noise is removed.")

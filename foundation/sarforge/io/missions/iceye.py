"""ICEYE's SLC in HDF5: I and Q as two datasets."""

from collections.abc import Callable

import numpy as np

from sarforge.io.containers.bands import joined
from sarforge.io.containers.hdf5_file import Hdf5File
from sarforge.io.image import Window
from sarforge.io.options import ReadOptions
from sarforge.io.pixels.interpret import make_scene
from sarforge.io.polarisation import standard_name
from sarforge.io.scene import Scene


def _calibration(file: Hdf5File, cols: int) -> Callable[[Window], np.ndarray] | None:
    """σ⁰ = calibration_factor · |z|² · sin(incidence). None for a crop, whose place is unknown."""
    if file.find("calibration_factor") is None or file.find("local_incidence_angle") is None:
        return None
    incidence = np.radians(file.values("local_incidence_angle").ravel())
    factor = np.sqrt(file.values("calibration_factor").item() * np.sin(incidence))
    return (lambda window: factor[window.slices[1]]) if len(factor) == cols else None


def from_hdf5(file: Hdf5File, options: ReadOptions) -> list[Scene]:
    if file.find("s_i") is None or file.find("s_q") is None:
        return []
    bands = joined(file.source, [file.bands("s_i"), file.bands("s_q")])
    # With shadows down the image, so is range.
    transposed = file.text("data_orientation").lower().startswith("shadows")
    scene = make_scene(
        file.source,
        "ICEYE SLC",
        bands,
        options,
        "complex",
        sensor="iceye",
        polarisations=standard_name(file.text("polarization")),
        transposed=transposed,
        range_axis="cols",
        calibration=None if transposed else _calibration(file, bands.shape[2]),
        metadata={name: file.text(name) for name in ("satellite_name", "acquisition_mode")},
    )
    return [scene]

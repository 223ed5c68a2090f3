"""What SNAP says of a product, in whichever format it wrote it."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sarforge.io.geocoding import from_points, wkt_of
from sarforge.io.image import Georeference
from sarforge.io.pixels.interpret import sensor_name, slant_plane
from sarforge.io.polarisation import standard_name


def facts_of(abstracted: Callable[[str], str]) -> dict[str, Any]:
    """A scene's fields, from a function that gives each entry of `Abstracted_Metadata` as text."""
    if not (mission := sensor_name(abstracted("MISSION"))):
        return {}

    def number(key: str) -> float:
        return float(abstracted(key) or 0)

    mode = sensor_name(abstracted("ACQUISITION_MODE"))
    names = (abstracted(f"mds{index}_tx_rx_polar") for index in range(1, 5))
    facts = {
        "sensor": "-".join(filter(None, [mission, mode, "snap"])),
        "polarisations": sum(map(standard_name, names), ()),
        "look_side": abstracted("antenna_pointing"),
        "is_calibrated": bool(number("abs_calibration_flag")),
    }
    if number("is_terrain_corrected"):
        return facts
    azimuth, across = number("azimuth_spacing"), number("range_spacing")
    if number("srgr_flag"):
        return facts | {"range_axis": "cols", "spacing": (azimuth, across)}
    incidence = (number("incidence_near") + number("incidence_far")) / 2
    return facts | {"range_axis": "cols"} | slant_plane(azimuth, across, incidence)


def map_grid(wkt: str, matrix: Sequence[float]) -> Georeference:
    """`matrix` is an affine transform in Java's order, which goes down the columns."""
    a, d, b, e, c, f = map(float, matrix)
    return Georeference(wkt_of(wkt), (a, b, c, d, e, f))


def tie_points(
    lon: np.ndarray, lat: np.ndarray, offset: Sequence[float], step: Sequence[float]
) -> Georeference | None:
    """From the grids of an image in radar geometry. `offset` and `step` are (row, col)."""
    rows, cols = (offset[axis] + step[axis] * np.arange(lon.shape[axis]) for axis in (0, 1))
    return from_points(rows[:, None], cols, lon, lat)

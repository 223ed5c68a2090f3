"""SICD in NITF, as Umbra, Capella, ICEYE and others deliver it. Its rows run along range."""

from collections.abc import Callable
from typing import Any

import jbpy
import numpy as np
from numpy.polynomial.polynomial import polygrid2d

from sarforge.io.containers.arrays import complex_from
from sarforge.io.containers.bands import Bands, check_shape
from sarforge.io.containers.markup import Node
from sarforge.io.containers.source import RESTORE, Source
from sarforge.io.containers.strided import StridedArray
from sarforge.io.geocoding import from_points
from sarforge.io.image import Georeference, Window
from sarforge.io.options import ReadOptions
from sarforge.io.pixels.interpret import make_scene, sensor_name, slant_plane
from sarforge.io.polarisation import standard_name
from sarforge.io.scene import Scene

_COMPONENTS = {"RE32F_IM32F": ">f4", "RE16I_IM16I": ">i2", "AMP8I_PHS8I": "u1"}
_MAX_POLYNOMIAL_ORDER = 32


def _bands(source: Source, nitf: jbpy.Jbp, sicd: Node) -> Bands:
    rows, cols = sicd.integer("ImageData/NumRows"), sicd.integer("ImageData/NumCols")
    check_shape(source, (1, rows, cols))
    dtype = np.dtype(_COMPONENTS[sicd.text("ImageData/PixelType")])
    amplitudes = np.arange(256, dtype=np.float32)
    for entry in sicd.all("ImageData/AmpTable/Amplitude"):
        amplitudes[entry.integer("@index")] = entry.number(".")

    segments, top = [], 0  # an image over 10 GB is cut into segments of whole rows
    for segment in sorted(nitf["ImageSegments"], key=lambda s: s["subheader"]["IID1"].value):
        header, data = segment["subheader"], segment["Data"]
        if not header["IID1"].value.startswith("SICD"):
            continue
        shape = (header["NROWS"].value, cols, 2)
        if header["IC"].value != "NC" or data.size != shape[0] * cols * 2 * dtype.itemsize:
            raise source.error(f"its pixels are compressed, or not as its XML says. {RESTORE}")
        segments.append((top, StridedArray.contiguous(source, data.get_offset(), dtype, shape)))
        top += shape[0]
    if top != rows:
        raise source.error(f"damaged: it holds {top} rows and its XML says {rows}. {RESTORE}")

    def read(window: Window) -> np.ndarray:
        first, end = window.row, window.row + window.rows
        pieces = [
            pixels[max(first - top, 0) : max(end - top, 0), window.slices[1], :]
            for top, pixels in segments
        ]
        one, other = np.moveaxis(np.concatenate(pieces)[None], -1, 0)
        if dtype == np.uint8:
            return np.asarray(amplitudes[one] * np.exp(np.complex64(2j * np.pi / 256) * other))
        return complex_from(one, other)

    return Bands(
        (1, rows, cols), np.dtype(np.complex64), read, georeference=_corners(sicd, rows, cols)
    )


def _corners(sicd: Node, rows: int, cols: int) -> Georeference | None:
    places = {"1": (0, 0), "2": (0, cols - 1), "3": (rows - 1, cols - 1), "4": (rows - 1, 0)}
    points = [
        (*places[corner.text("@index")[0]], corner.number("Lon"), corner.number("Lat"))
        for corner in sicd.all("GeoData/ImageCorners/ICP")
    ]
    return from_points(*np.transpose(points)) if points else None


def _calibration(sicd: Node) -> Callable[[Window], np.ndarray] | None:
    """The scale from pixel power to σ⁰ is a polynomial in metres from the scene's centre point."""
    if not (terms := sicd.all("Radiometric/SigmaZeroSFPoly/Coef")):
        return None
    polynomial = np.zeros((_MAX_POLYNOMIAL_ORDER + 1,) * 2)
    for term in terms:
        polynomial[term.integer("@exponent1"), term.integer("@exponent2")] = term.number(".")
    last_row, last_col = np.argwhere(polynomial).max(axis=0, initial=0)

    def metres(axis: str, pixels: slice) -> np.ndarray:
        origin = sicd.number(f"ImageData/First{axis}") - sicd.number(f"ImageData/SCPPixel/{axis}")
        return (np.arange(pixels.start, pixels.stop) + origin) * sicd.number(f"Grid/{axis}/SS")

    def factor(window: Window) -> np.ndarray:
        x, y = map(metres, ("Row", "Col"), window.slices)
        power = polygrid2d(x, y, polynomial[: last_row + 1, : last_col + 1])
        return np.asarray(np.sqrt(np.maximum(power, 0)))

    return factor


def _geometry(sicd: Node) -> dict[str, Any]:
    azimuth, across = (sicd.number(f"Grid/{axis}/SS", 0) for axis in ("Col", "Row"))
    geometry = {
        "range_axis": "cols",
        "near_range": "first",
        "look_side": {"L": "left", "R": "right"}.get(sicd.get("SCPCOA/SideOfTrack")),
    }
    if sicd.get("Grid/ImagePlane") == "GROUND":
        return geometry | {"spacing": (azimuth, across)}
    return geometry | slant_plane(azimuth, across, 90 - sicd.number("SCPCOA/GrazeAng", 0))


def from_nitf(source: Source, nitf: jbpy.Jbp, sicd: Node, options: ReadOptions) -> list[Scene]:
    """The complex image that the XML `sicd` describes."""
    collector = sicd.get("CollectionInfo/CollectorName")
    scene = make_scene(
        source,
        "SICD",
        _bands(source, nitf, sicd),
        options,
        transposed=True,
        polarisations=standard_name(sicd.get("ImageFormation/TxRcvPolarizationProc")),
        sensor=sensor_name(collector),
        calibration=_calibration(sicd),
        metadata={"collector": collector, "mode": sicd.get("CollectionInfo/RadarMode/ModeType")},
        **_geometry(sicd),
    )
    return [scene]

"""A TerraSAR-X, TanDEM-X or PAZ level-1b folder: COSAR if complex, GeoTIFF if detected."""

from dataclasses import replace
from typing import Any

import numpy as np

from sarforge.io.containers import cosar_file
from sarforge.io.containers.gdal import open_tiff
from sarforge.io.containers.markup import Node, read_xml
from sarforge.io.containers.source import RESTORE, Source
from sarforge.io.geocoding import from_points
from sarforge.io.image import Georeference, Window
from sarforge.io.options import ReadOptions
from sarforge.io.pixels import channels
from sarforge.io.pixels.interpret import make_scene, slant_plane, zero_is_nodata
from sarforge.io.pixels.tables import Field
from sarforge.io.polarisation import standard_name
from sarforge.io.scene import Scene

_SCENE = "productInfo/sceneInfo"
_CENTRE_INCIDENCE = f"{_SCENE}/sceneCenterCoord/incidenceAngle"


def _corners(product: Node, *names: str) -> np.ndarray:
    """(2 + names, corners): each corner's row and column from 0, and the values named."""
    corners = [
        c for c in product.all(f"{_SCENE}/sceneCornerCoord") if all(map(c.get, ("refRow", *names)))
    ]
    rows = [
        [c.number("refRow") - 1, c.number("refColumn") - 1, *map(c.number, names)] for c in corners
    ]
    return np.reshape(rows, (-1, 2 + len(names))).T


def _control_points(product: Node) -> Georeference | None:
    rows, cols, lon, lat = _corners(product, "lon", "lat")
    return from_points(rows + 0.5, cols + 0.5, lon, lat)


def _calibration(product: Node, polarisation: str) -> Field | None:
    """σ⁰ = calFactor · |z|² · sin(incidence), with a plane through the corners' angles."""
    constants = product.all("calibration/calibrationConstant")
    factor = next(
        (c.number("calFactor") for c in constants if c.get("polLayer") == polarisation), 0
    )
    rows, cols, angles = _corners(product, "incidenceAngle")
    plane = np.array([product.number(_CENTRE_INCIDENCE, 0), 0, 0])
    terms = np.stack([np.ones_like(rows), rows, cols], axis=1)
    if len(terms) and np.linalg.matrix_rank(terms) == 3:
        plane = np.linalg.lstsq(terms, angles)[0]
    is_uncalibrated = product.get(".//radiometricCorrection") == "NOTCALIBRATED"
    if not factor or not plane.any() or is_uncalibrated:
        return None

    def calibration(window: Window) -> np.ndarray:
        row, col = np.ogrid[window.slices]
        incidence = (plane[0] + plane[1] * row + plane[2] * col).astype(np.float32)
        return np.asarray(np.sqrt(factor * np.sin(np.radians(incidence))))

    return calibration


def _geometry(product: Node, is_complex: bool) -> dict[str, Any]:
    """A complex product's raster spacings are in seconds, so its metres are elsewhere."""
    geometry = {"range_axis": "cols", "look_side": product.get(".//acquisitionInfo/lookDirection")}
    if not is_complex:
        raster = ".//imageDataInfo/imageRaster"
        sides = (product.number(f"{raster}/{name}Spacing", 0) for name in ("column", "row"))
        return geometry | {"spacing": tuple(sides)}
    info = "productSpecific/complexImageInfo"
    paths = (f"{info}/projectedSpacingAzimuth", f"{info}/projectedSpacingRange/slantRange")
    spacing = slant_plane(*(product.number(path, 0) for path in (*paths, _CENTRE_INCIDENCE)))
    is_far_first = product.get(f"{info}/imageDataStartWith").endswith("FARRG")
    return geometry | spacing | {"near_range": "last" if is_far_first else "first"}


def open_scenes(source: Source, options: ReadOptions) -> list[Scene]:
    """The images of the product that the XML describes."""
    product = read_xml(source)
    is_complex = product.get(".//imageDataInfo/imageDataType").upper() == "COMPLEX"
    facts = _geometry(product, is_complex)
    facts["sensor"] = (
        "paz" if product.get("generalHeader/mission").startswith("PAZ") else "terrasar-x"
    )
    layers = []
    for image in product.all("productComponents/imageData"):
        folder, name = image.get("file/location/path"), image.text("file/location/filename")
        file = source.sibling(f"{folder or '.'}/{name}")
        with file.parsing():
            bands = (
                cosar_file.open_bands(file)
                if is_complex
                else zero_is_nodata(open_tiff(file).bands())
            )
        bands = replace(bands, georeference=bands.georeference or _control_points(product))
        facts["polarisations"] = standard_name(image.text("polLayer"))
        facts["calibration"] = _calibration(product, image.text("polLayer"))
        layers.append(make_scene(file, "TerraSAR-X", bands, options, "amplitude", **facts))
    if not layers:
        raise source.error(f"damaged: it lists no image. {RESTORE}")
    return [channels.stack(source, layers, options)]

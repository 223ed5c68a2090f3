"""RADARSAT-2 and the RADARSAT Constellation (RCM): product.xml, GeoTIFFs and look-up tables."""

from dataclasses import replace
from typing import Any

import numpy as np

from sarforge.io.containers.bands import Bands
from sarforge.io.containers.gdal import open_tiff
from sarforge.io.containers.markup import Node, read_xml
from sarforge.io.containers.source import RESTORE, Source
from sarforge.io.geocoding import from_points
from sarforge.io.image import Georeference, PixelKind, Window
from sarforge.io.options import ReadOptions
from sarforge.io.pixels import channels
from sarforge.io.pixels.interpret import make_scene, slant_plane, zero_is_nodata
from sarforge.io.pixels.tables import Field, along_cols, moved
from sarforge.io.polarisation import standard_name
from sarforge.io.scene import Scene

_RASTER = ".//rasterAttributes"


def _sigma_table(product: Node, polarisation: str) -> Node | None:
    """RADARSAT-2 has one for all polarisations, and RCM one for each."""
    files = [
        product.source.sibling(entry.text("."))
        for entry in product.all("imageAttributes/lookupTable")
        if entry.get("@incidenceAngleCorrection") == "Sigma Nought"
    ] + [
        product.source.sibling(f"calibration/{entry.text('.')}")
        for entry in product.all("imageReferenceAttributes/lookupTableFileName")
        if (entry.get("@sarCalibrationType"), entry.get("@pole")) == ("Sigma Nought", polarisation)
    ]
    return next((read_xml(file) for file in files if file.exists()), None)


def _calibration(table: Node, cols: int, kind: PixelKind) -> Field:
    """σ⁰ is |z|²/A² for complex products, and (DN² + B)/A for detected ones."""
    gains = table.numbers("gains")
    if len(gains) != table.integer("numberOfValues", cols):
        raise table.source.error(f"damaged: it has not as many gains as it should. {RESTORE}")
    steps = table.number("stepSize", 1) * np.arange(len(gains))
    gain = along_cols(table.number("pixelFirstLutValue", 0) + steps, gains)
    return lambda window: gain(window) ** (-1.0 if kind == "complex" else -0.5)


def _with_offset(bands: Bands, offset: float) -> Bands:
    """√(DN² + B), which a factor can then calibrate."""

    def read(window: Window) -> np.ndarray:
        stored = bands.read(window).astype(np.float32)
        return np.where(stored == 0, stored, np.sqrt(np.maximum(stored**2 + offset, 0)))

    return replace(bands, dtype=np.dtype(np.float32), read=read)


def _control_points(product: Node, top: int, left: int) -> Georeference | None:
    paths = ("line", "pixel", "longitude", "latitude", "height")
    ties = product.all(".//geolocationGrid/imageTiePoint")
    if not ties:
        return None
    rows, cols, *place = np.transpose([[tie.number(f"*/{path}") for path in paths] for tie in ties])
    return from_points(rows - top + 0.5, cols - left + 0.5, *place)


def _geometry(product: Node, is_complex: bool) -> dict[str, Any]:
    azimuth, across = (product.number(f"{_RASTER}/sampled{n}Spacing", 0) for n in ("Line", "Pixel"))
    order = product.get(f"{_RASTER}/pixelTimeOrdering")
    geometry = {
        "range_axis": "cols",
        "near_range": {"Increasing": "first", "Decreasing": "last"}.get(order),
        "look_side": product.get(".//antennaPointing"),
        "spacing": (azimuth, across),
    }
    names = ("incAngNearRng", "incAngFarRng", "incidenceAngleNearRange", "incidenceAngleFarRange")
    incidence = sum(product.number(f".//{name}", 0) for name in names) / 2
    return geometry | (slant_plane(azimuth, across, incidence) if is_complex else {})


def _open_image(product: Node, block: Node, kind: PixelKind, options: ReadOptions) -> list[Scene]:
    """The polarisations of the only image, or of one burst of RCM's ScanSAR."""
    is_rcm = bool(block.all("ipdf"))
    format, layers = "RCM" if is_rcm else "RADARSAT-2", []
    top, left = block.integer("lineOffset", 0), block.integer("pixelOffset", 0)
    size = [block.integer(name, 0) for name in ("numLines", "samplesPerLine")]
    for image in block.all("ipdf") + block.all("fullResolutionImageData"):
        file, polarisation = product.source.sibling(image.text(".")), image.get("@pole")
        if file.head.startswith(b"NITF"):
            raise file.error(f"is {format} in NITF, which SARForge does not read. Order GeoTIFF.")
        bands = open_tiff(file).bands()
        if all(size) and list(bands.shape[1:]) != size:
            raise file.error(f"its size differs from the one in product.xml. {RESTORE}")
        bands = replace(
            bands, georeference=bands.georeference or _control_points(product, top, left)
        )
        table = _sigma_table(product, polarisation)
        if kind != "complex":
            bands = zero_is_nodata(bands)
            if table and options.calibrate and (offset := table.number("offset", 0)):
                bands = _with_offset(bands, offset)
        scene = make_scene(
            file,
            format,
            bands,
            options,
            kind,
            sensor=format.lower(),
            polarisations=standard_name(polarisation),
            calibration=table and moved(_calibration(table, bands.shape[2], kind), 0, left),
            **_geometry(product, kind == "complex"),
        )
        layers.append(scene)
    return layers


def open_scenes(source: Source, options: ReadOptions) -> list[Scene]:
    """The product's polarisations, as one scene."""
    is_manifest = source.name.lower() == "manifest.safe"
    product = read_xml(source.sibling("metadata/product.xml") if is_manifest else source)
    samples = product.get(f"{_RASTER}/sampleType") or product.text(f"{_RASTER}/dataType")
    if samples == "Mixed":
        raise source.error("is an RCM MLC product, which SARForge does not read. Order SLC or GRD.")
    kind: PixelKind = "complex" if samples.lower() == "complex" else "amplitude"
    blocks = product.all(".//imageAttributes")
    images = [_open_image(product, block, kind, options) for block in blocks]
    if not images or not all(images):
        raise source.error(f"damaged: it lists no image. {RESTORE}")
    return [
        replace(channels.stack(source, layers, options), part=f"burst{n}" * (len(images) > 1))
        for n, layers in enumerate(images, 1)
    ]

"""A RADARSAT-2 folder: product.xml, a GeoTIFF for each polarisation, and look-up tables."""

from collections.abc import Callable

import numpy as np

from sarforge.io.containers.gdal import open_tiff
from sarforge.io.containers.markup import Node, read_xml
from sarforge.io.containers.source import RESTORE, Source
from sarforge.io.image import PixelKind, Window
from sarforge.io.options import ReadOptions
from sarforge.io.pixels import channels
from sarforge.io.pixels.interpret import make_scene
from sarforge.io.polarisation import standard_name
from sarforge.io.scene import Scene


def _calibration(product: Node, kind: PixelKind) -> Callable[[Window], np.ndarray] | None:
    """σ⁰ is |z|²/A² for complex products, and (DN² + B)/A for detected ones."""
    for entry in product.all("imageAttributes/lookupTable"):
        file = product.source.sibling(entry.text("."))
        if entry.get("@incidenceAngleCorrection") == "Sigma Nought" and file.exists():
            table = read_xml(file)
            if table.number("offset", 0):
                return None  # an offset cannot be put as a factor
            factor = table.numbers("gains") ** (-1.0 if kind == "complex" else -0.5)
            if len(factor) != product.integer(".//numberOfSamplesPerLine"):
                raise file.error(f"damaged: it has not one gain for each column. {RESTORE}")
            return lambda window: factor[window.slices[1]]
    return None


def open_scenes(source: Source, options: ReadOptions) -> list[Scene]:
    product = read_xml(source)
    is_complex = product.text(".//rasterAttributes/dataType").lower() == "complex"
    kind: PixelKind = "complex" if is_complex else "amplitude"
    facts = {
        "sensor": "radarsat-2",
        "range_axis": "cols",
        "calibration": _calibration(product, kind),
    }
    layers = []
    for image in product.all("imageAttributes/fullResolutionImageData"):
        file, names = source.sibling(image.text(".")), standard_name(image.text("@pole"))
        bands = open_tiff(file).bands()
        layers.append(
            make_scene(file, "RADARSAT-2", bands, options, kind, polarisations=names, **facts)
        )
    if not layers:
        raise source.error(f"damaged: it lists no image. {RESTORE}")
    return [channels.stack(source, layers, options)]

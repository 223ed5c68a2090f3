"""COSAR, the complex raster of TerraSAR-X, TanDEM-X and PAZ."""

import struct

from sarforge.io.containers.bands import Bands, check_shape
from sarforge.io.containers.gdal import Raster
from sarforge.io.containers.source import RESTORE, Source

_ANNOTATION_LINES = 4


def open_bands(source: Source) -> Bands:
    """Samples outside each line's valid range read as zero."""
    cols, rows, _, line_bytes, lines = struct.unpack_from(">5I", source.head, 8)
    check_shape(source, (1, rows, cols))
    if line_bytes != 4 * (cols + 2) or lines < rows + _ANNOTATION_LINES:
        raise source.error(f"damaged: the sizes in its COSAR header disagree. {RESTORE}")
    source.require_bytes(line_bytes * lines)
    if lines > rows + _ANNOTATION_LINES:
        raise source.error("holds several ScanSAR bursts, which are not read. Export each as TIFF.")
    return Raster(source, "COSAR").bands()

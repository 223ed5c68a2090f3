"""A raw raster with an ENVI header beside it."""

import math
import re

from sarforge.io.containers.bands import Bands
from sarforge.io.containers.declared import Declared, with_declared
from sarforge.io.containers.gdal import Raster, pam_file
from sarforge.io.containers.source import RESTORE, Source


def open_bands(source: Source) -> Bands:
    """Refused unless the file has the size that its header describes."""
    header_file = source.sidecar(".hdr", replacing=True)
    if header_file is None:
        raise source.error(f"it, or its ENVI header, is missing. {RESTORE}")
    raster = Raster(source, "ENVI", [(".hdr", header_file), pam_file(source)])
    bands, header = raster.bands(), raster.dataset.tags(ns="ENVI")
    if header.get("file_compression", "0") != "0":
        raise source.error("is a compressed ENVI file. Decompress it with gunzip.")
    # GDAL would read the missing end of an ENVI file as zeros.
    pixel_bytes = math.prod(bands.shape) * bands.dtype.itemsize
    source.require_exactly(int(header.get("header_offset", 0)) + pixel_bytes, bands.shape[2] - 1)
    snaps = bands.shape[0] == 1 and re.search(rb"- Unit: *([\w ]+)", header_file.head)
    unit = snaps[1].decode() if snaps else header.get("data_units", "").strip("{} ")
    return with_declared(bands, [Declared(unit=unit)] * bands.shape[0])

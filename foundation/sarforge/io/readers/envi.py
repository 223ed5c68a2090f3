"""A raw raster with an ENVI header beside it, as SNAP, PolSARpro and ENVI write."""

import math

from sarforge.io.containers.bands import Bands
from sarforge.io.containers.gdal import Raster
from sarforge.io.containers.source import Source
from sarforge.io.options import ReadOptions
from sarforge.io.pixels.interpret import make_scene
from sarforge.io.scene import Scene


def open_bands(source: Source) -> Bands:
    raster = Raster(source, "ENVI", [(".hdr", source.sidecar(".hdr", replacing=True))])
    bands, header = raster.bands(), raster.dataset.tags(ns="ENVI")
    if header.get("file_compression", "0") != "0":
        raise source.error("is a compressed ENVI file. Decompress it with gunzip.")
    # GDAL would read the missing end of an ENVI file as zeros.
    pixel_bytes = math.prod(bands.shape) * bands.dtype.itemsize
    source.require_exactly(int(header.get("header_offset", 0)) + pixel_bytes, bands.shape[2] - 1)
    return bands


def open_scenes(source: Source, options: ReadOptions) -> list[Scene]:
    return [make_scene(source, "ENVI", open_bands(source), options)]

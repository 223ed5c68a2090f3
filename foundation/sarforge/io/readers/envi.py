"""A raw raster with an ENVI header beside it, as SNAP, PolSARpro and ENVI write."""

import math
import re
from dataclasses import replace

from sarforge.io.containers.bands import Bands, joined
from sarforge.io.containers.gdal import Raster
from sarforge.io.containers.source import RESTORE, Source
from sarforge.io.groups import iq_pair
from sarforge.io.missions.analysis_ready import make_raster_scene
from sarforge.io.options import ReadOptions
from sarforge.io.pixels.interpret import make_scene
from sarforge.io.scene import Scene


def open_bands(source: Source) -> Bands:
    header_file = source.sidecar(".hdr", replacing=True)
    if header_file is None:
        raise source.error(f"it, or its ENVI header, is missing. {RESTORE}")
    raster = Raster(source, "ENVI", [(".hdr", header_file)])
    bands, header = raster.bands(), raster.dataset.tags(ns="ENVI")
    if header.get("file_compression", "0") != "0":
        raise source.error("is a compressed ENVI file. Decompress it with gunzip.")
    # GDAL would read the missing end of an ENVI file as zeros.
    pixel_bytes = math.prod(bands.shape) * bands.dtype.itemsize
    source.require_exactly(int(header.get("header_offset", 0)) + pixel_bytes, bands.shape[2] - 1)
    if bands.shape[0] == 1 and (unit := re.search(rb"- Unit: *([\w ]+)", header_file.head)):
        return replace(bands, names=(f"{bands.names[0]} {unit[1].decode()}",))  # SNAP's
    return bands


def open_scenes(source: Source, options: ReadOptions) -> list[Scene]:
    from sarforge.io.readers import dimap

    pair = [source.sibling(name) for name in iq_pair(source.name)]
    files = pair if pair and all(file.exists() for file in pair) else [source]
    if product := dimap.product_around(source):
        return dimap.open_bands_named(product, [file.stem for file in files], source, options)
    if len(files) == 1:
        return [make_raster_scene(source, "ENVI", open_bands(source), {}, options)]
    bands = joined(source, [open_bands(file) for file in files])
    return [make_scene(source, "ENVI", bands, options, "complex")]

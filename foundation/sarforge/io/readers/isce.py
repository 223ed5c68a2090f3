"""A raw raster with ISCE's XML beside it."""

import math

from sarforge.io.containers.bands import Bands
from sarforge.io.containers.gdal import Raster, pam_file
from sarforge.io.containers.source import Source
from sarforge.io.options import ReadOptions
from sarforge.io.pixels.interpret import make_scene
from sarforge.io.scene import Scene


def open_bands(source: Source) -> Bands:
    """Refused unless the file has the size that its XML describes."""
    raster = Raster(source, "ISCE", [(".xml", source.sidecar(".xml")), pam_file(source)])
    bands = raster.bands()
    pixel_bytes = 4 if raster.dataset.dtypes[0] == "complex_int16" else bands.dtype.itemsize
    source.require_exactly(math.prod(bands.shape) * pixel_bytes)
    return bands


def open_scenes(source: Source, options: ReadOptions) -> list[Scene]:
    """The raster, as one scene."""
    return [make_scene(source, "ISCE", open_bands(source), options)]

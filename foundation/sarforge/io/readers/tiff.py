"""TIFF, GeoTIFF and BigTIFF."""

from sarforge.io.gdal import open_tiff
from sarforge.io.interpret import make_scene
from sarforge.io.options import ReadOptions
from sarforge.io.readers import capella, sentinel1
from sarforge.io.scene import Scene
from sarforge.io.source import Source


def open_scenes(source: Source, options: ReadOptions) -> list[Scene]:
    raster = open_tiff(source)
    for provider in (capella, sentinel1):
        if scenes := provider.from_tiff(raster, options):
            return scenes
    return [make_scene(source, "GeoTIFF", raster.bands(), options)]

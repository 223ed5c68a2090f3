"""A raw raster with an ENVI header beside it, as SNAP, PolSARpro and ENVI write."""

from sarforge.io.containers.bands import joined
from sarforge.io.containers.envi_file import open_bands as open_bands
from sarforge.io.containers.source import Source
from sarforge.io.groups import iq_pair
from sarforge.io.missions.analysis_ready import make_raster_scene
from sarforge.io.options import ReadOptions
from sarforge.io.pixels.interpret import make_scene
from sarforge.io.readers import dimap
from sarforge.io.scene import Scene


def open_scenes(source: Source, options: ReadOptions) -> list[Scene]:
    """The raster; with its Q if it is an I, and as its `.dim` describes it if it has one."""
    pair = [source.sibling(name) for name in iq_pair(source.name)]
    files = pair if pair and all(file.exists() for file in pair) else [source]
    if product := dimap.product_around(source):
        return dimap.open_bands_named(product, [file.stem for file in files], source, options)
    if len(files) == 1:
        return [make_raster_scene(source, "ENVI", open_bands(source), {}, options)]
    bands = joined(source, [open_bands(file) for file in files])
    return [make_scene(source, "ENVI", bands, options, "complex")]

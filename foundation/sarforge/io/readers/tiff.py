"""TIFF, GeoTIFF and BigTIFF."""

import zlib
from collections.abc import Callable
from functools import partial

from rasterio.enums import Compression

from sarforge.io.containers.bands import MAX_DECODED_BYTES, Bands
from sarforge.io.containers.gdal import Raster, open_tiff
from sarforge.io.containers.source import RESTORE, Source
from sarforge.io.missions import analysis_ready, capella, iceye, sentinel1
from sarforge.io.options import ReadOptions
from sarforge.io.readers import dimap
from sarforge.io.scene import Scene


def _check_deflated_blocks(raster: Raster) -> None:
    """libtiff stops once a block is full, so it can miss the checksum at the block's end."""
    dataset, source = raster.dataset, raster.source
    blocks = ((band, *at) for band in dataset.indexes for at, _ in dataset.block_windows(band))
    with source.parsing(), source.open() as file:
        for offset, size in sorted({raster.extent(*block) for block in blocks} - {(0, 0)}):
            file.seek(offset)
            inflater = zlib.decompressobj()
            inflater.decompress(file.read(min(size, MAX_DECODED_BYTES)), MAX_DECODED_BYTES)
            if not inflater.eof:
                raise source.error(f"the block at byte {offset:,} fails its checksum. {RESTORE}")


def open_scenes(
    source: Source, options: ReadOptions, described: Callable[[Bands], Bands] | None = None
) -> list[Scene]:
    """`described` adds what a catalogue says of the bands."""
    raster = open_tiff(source)
    for provider in (capella, iceye, sentinel1):
        if scenes := provider.from_tiff(raster, options):
            return list(scenes)
    bands, facts = dimap.described_tiff(source, raster.bands())
    bands = described(bands) if described else bands
    if raster.dataset.compression == Compression.deflate:
        facts["verify"] = partial(_check_deflated_blocks, raster)
    tags = raster.dataset.tags()
    return [analysis_ready.make_raster_scene(source, "GeoTIFF", bands, tags, options, **facts)]

"""TIFF, GeoTIFF and BigTIFF."""

import zlib
from functools import partial

from rasterio.enums import Compression

from sarforge.io.containers.bands import MAX_DECODED_BYTES
from sarforge.io.containers.gdal import Raster, open_tiff
from sarforge.io.containers.source import RESTORE, Source
from sarforge.io.missions import capella, sentinel1
from sarforge.io.options import ReadOptions
from sarforge.io.pixels.interpret import make_scene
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


def open_scenes(source: Source, options: ReadOptions) -> list[Scene]:
    raster = open_tiff(source)
    for provider in (capella, sentinel1):
        if scenes := provider.from_tiff(raster, options):
            return scenes
    is_deflated = raster.dataset.compression == Compression.deflate
    verify = partial(_check_deflated_blocks, raster) if is_deflated else None
    return [make_scene(source, "GeoTIFF", raster.bands(), options, verify=verify)]

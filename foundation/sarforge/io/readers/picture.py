"""JPEG, PNG and BMP, decoded whole."""

import io
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from PIL import BmpImagePlugin, ImageFile, JpegImagePlugin, PngImagePlugin

from sarforge.io.containers.bands import (
    MAX_DECODED_BYTES,
    Bands,
    check_shape,
    in_memory,
    without_alpha,
)
from sarforge.io.containers.declared import with_declared
from sarforge.io.containers.source import HEAD_BYTES, RESTORE, Source
from sarforge.io.containers.world_file import world_file
from sarforge.io.options import ReadOptions
from sarforge.io.pixels.interpret import make_scene
from sarforge.io.scene import Scene

_DECODERS: dict[bytes, Callable[[io.BytesIO], ImageFile.ImageFile]] = {
    b"\xff": JpegImagePlugin.JpegImageFile,
    b"\x89": PngImagePlugin.PngImageFile,
    b"B": BmpImagePlugin.BmpImageFile,
}
_WORLD_FILES = {"JPEG": ".jgw", "PNG": ".pgw", "BMP": ".bpw"}
_MAX_CLASS_COLOURS = 32
_JPEG_TINT = 3
# JPEG spends at least a bit on each 8 × 8 block, and its decoder pads a short file with grey.
_MAX_JPEG_PIXELS_PER_BYTE = 512


def _decode(picture: ImageFile.ImageFile) -> Bands:
    image = picture.convert("RGB") if picture.mode in ("CMYK", "YCbCr") else picture
    # A palette of few colours marks classes, and there the indices are the data.
    if image.mode == "P" and not image.getcolors(_MAX_CLASS_COLOURS):
        image = image.convert("RGBA")
    values = np.asarray(image.convert("L")) // 255 if image.mode == "1" else np.asarray(image)
    if picture.format == "JPEG" and values.ndim == 3 and np.ptp(values, axis=2).max() <= _JPEG_TINT:
        return in_memory(np.asarray(image.convert("L"))[None]).noting("Grey saved as RGB.")
    values = values.astype(values.dtype.newbyteorder("="), copy=False)
    bands = in_memory(np.atleast_3d(values).transpose(2, 0, 1))
    if image.mode in ("LA", "RGBA"):
        return without_alpha(bands)
    if "transparency" not in image.info:
        return bands
    # PNG's other way: one transparent value or colour, or an opacity for each palette entry.
    if image.mode in ("1", "P"):
        opaque = np.asarray(image.convert("RGBA"))[..., 3] > 0
    else:
        opaque = (np.atleast_3d(values) != image.info["transparency"]).any(axis=2)
    return bands.masked(lambda window: opaque[window.slices])


def _through_gdal(source: Source, picture: ImageFile.ImageFile, is_deep: bool) -> Bands:
    """With what its `.aux.xml` declares. Pillow would cut `is_deep` colour from 16 bits to 8."""
    from sarforge.io.containers.gdal import Raster, pam_file

    raster = Raster(source, str(picture.format), [pam_file(source)])
    if is_deep:
        return raster.bands()
    bands = replace(_decode(picture), georeference=raster.georeference())
    if picture.mode not in ("L", "I;16", "LA"):  # colours have no scale, and no single nodata
        return bands
    return with_declared(bands, raster.declared()[:1])


def open_scenes(source: Source, options: ReadOptions) -> list[Scene]:
    """The picture, as one scene."""
    content = source.content(MAX_DECODED_BYTES)
    decoder = _DECODERS[content[:1]]
    picture = decoder(io.BytesIO(content))
    cols, rows = picture.size
    check_shape(source, (1, rows, cols))
    source.limit(
        rows * cols * (1 if picture.mode in ("1", "L", "P") else 4),
        MAX_DECODED_BYTES,
        f"a picture of {rows:,} × {cols:,} pixels",
        "Save it as GeoTIFF, which is read by window.",
    )
    if picture.format == "JPEG" and rows * cols > _MAX_JPEG_PIXELS_PER_BYTE * len(content):
        raise source.error(f"too short for the {rows:,} × {cols:,} pixels it claims. {RESTORE}")
    if picture.format == "PNG":
        decoder(io.BytesIO(content)).verify()  # decoding alone skips the pixels' checksums
    # Asking a store for the sidecars of every small chip would double its requests.
    has_sidecars = not source.is_remote or len(content) > HEAD_BYTES
    is_deep = picture.format == "PNG" and content[24] == 16 and content[25] != 0
    if is_deep or (has_sidecars and source.sidecar(".aux.xml")):
        bands = _through_gdal(source, picture, is_deep)
    else:
        bands = _decode(picture)
    if not bands.georeference and has_sidecars:
        place = world_file(source, _WORLD_FILES[str(picture.format)])
        bands = replace(bands, georeference=place)
    return [make_scene(source, str(picture.format), bands, options)]

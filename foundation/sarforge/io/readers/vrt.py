"""GDAL's VRT: raw bands, and stacks, crops and mosaics of other rasters.

GDAL itself would follow a VRT to any URL and run any code in it, so it is never given one.
"""

import math
import posixpath
import re
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from sarforge import storage
from sarforge.io.containers.arrays import array_bands
from sarforge.io.containers.bands import Bands, check_shape, joined, without_alpha
from sarforge.io.containers.declared import IDENTITY, Declared, in_tags, with_declared
from sarforge.io.containers.markup import Node, read_xml
from sarforge.io.containers.source import RESTORE, Source
from sarforge.io.containers.strided import StridedArray
from sarforge.io.geocoding import wkt_of
from sarforge.io.image import Georeference, Window
from sarforge.io.options import ReadOptions
from sarforge.io.pixels.interpret import make_scene
from sarforge.io.polarisation import band_polarisation
from sarforge.io.scene import Scene

MAX_SOURCES = 1000
_MAX_PIXELS_PER_SOURCE_PIXEL = 1000
_TYPES = {
    "byte": "u1", "int8": "i1", "uint16": "u2", "int16": "i2", "uint32": "u4", "int32": "i4",
    "float32": "f4", "float64": "f8", "cfloat32": "c8", "cfloat64": "c16",
    "cint16": [("r", "i2"), ("i", "i2")], "cint32": [("r", "i4"), ("i", "i4")],
}  # fmt: skip
_UNDERSTOOD = {
    "sourcefilename", "sourceband", "sourceproperties", "srcrect", "dstrect", "nodata",
    "scaleoffset", "scaleratio", "usemaskband",
}  # fmt: skip
# A URL, a GDAL virtual file system or driver prefix, a Windows share, or a VRT given inline.
_NOT_A_PATH = re.compile(r"^(/vsi|[\w.+-]{2,}:|//|\\\\)|://|<", re.IGNORECASE)
_DATE = re.compile(r"(?<!\d)(?:19|20)\d\d[-_]?\d\d[-_]?\d\d(?:T\d{6})?(?!\d)")
Opener = Callable[[str], Bands]


def _unsupported(node: Node, what: str) -> Exception:
    return node.source.error(f"{what}, which is not read. Make it a GeoTIFF with `gdal_translate`.")


def _linked(vrt: Source, name: str) -> Source:
    is_absolute = name.startswith("/")
    if _NOT_A_PATH.search(name) or (is_absolute and not vrt.local_path):
        raise vrt.error(
            f"refers to {storage.redact(name)[:100]}, but a VRT may name only plain files in "
            "its own store, and nothing is fetched. Copy the data beside it; use a relative path."
        )
    return Source(name) if is_absolute else vrt.sibling(name)


def linked_files(vrt: Source) -> list[Source]:
    """The rasters behind a VRT of a kind that can be read."""
    bands = _band_nodes(read_xml(vrt))
    names = (node.text(".") for band in bands for node in band.all(".//SourceFilename"))
    return [_linked(vrt, name) for name in names]


def _band_nodes(root: Node) -> list[Node]:
    bands = root.all("VRTRasterBand")
    for node in (root, *bands):
        if node.get("@subClass") not in ("", "VRTRawRasterBand", "VRTSourcedRasterBand"):
            raise _unsupported(node, f"is a {node.get('@subClass')}")
    if len(root.all(".//SourceFilename")) > MAX_SOURCES:
        raise root.source.error(f"has more than the limit of {MAX_SOURCES:,} sources.")
    return sorted(bands, key=lambda band: band.integer("@band", 0))


def _raw_band(band: Node, dtype: np.dtype, rows: int, cols: int) -> Bands:
    pixel_step = band.integer("PixelOffset", dtype.itemsize)
    line_step = band.integer("LineOffset", pixel_step * cols)
    offset, order = band.integer("ImageOffset", 0), band.get("ByteOrder").upper() or "LSB"
    if offset < 0 or min(pixel_step, line_step) < dtype.itemsize or order not in ("LSB", "MSB"):
        raise _unsupported(band, "has a reversed, overlapping or unknown byte layout")
    file = _linked(band.source, band.text("SourceFilename"))
    dtype = dtype.newbyteorder(">" if order == "MSB" else "<")
    return array_bands(
        file, StridedArray(file, offset, dtype, (rows, cols), (line_step, pixel_step))
    )


def _open_raster(file: Source) -> Bands:
    """The stored bands of a source. Another VRT is not one, so there can be no cycle."""
    from sarforge.io.containers import envi_file
    from sarforge.io.containers.gdal import open_tiff
    from sarforge.io.formats import recognise
    from sarforge.io.readers import isce

    entry = recognise(file)
    reader = entry.reader.removeprefix("readers.") if entry else ""
    if reader == "tiff":
        return open_tiff(file).bands(keep_alpha=True)
    if reader in ("envi", "isce"):
        return envi_file.open_bands(file) if reader == "envi" else isce.open_bands(file)
    raise file.error("a VRT's source must be TIFF, ENVI or ISCE. Convert with `gdal_translate`.")


def _rectangle(node: Node, tag: str, whole: Window) -> Window:
    for found in node.all(tag):
        values = [found.number(f"@{name}") for name in ("yOff", "xOff", "ySize", "xSize")]
        if not np.allclose(values, np.round(values), rtol=0, atol=1e-3):
            raise _unsupported(node, "shifts a source by part of a pixel")
        return Window(*map(round, values))
    return whole


def _source_band(node: Node, opener: Opener) -> Bands:
    """The one band that a source names. "mask,1" is the mask of the first, as 0 or 255."""
    raster = opener(node.text("SourceFilename"))
    word, _, number = (node.get("SourceBand") or "1").rpartition(",")
    if not (number.isdecimal() and 0 < int(number) <= raster.shape[0]):
        raise node.source.error(f"damaged: a source has no band {number}. {RESTORE}")
    band = raster.only([int(number) - 1]).with_missing_masked()

    def mask(window: Window) -> np.ndarray:
        valid = (band.read(window) != band.nodata) & (band.valid(window) if band.valid else True)
        return np.asarray(valid * np.uint8(255))

    return Bands(band.shape, np.dtype(np.uint8), mask) if word == "mask" else band


def _paste(node: Node, raster: Bands) -> Callable[[Window, np.ndarray, np.ndarray], None]:
    """A function that writes one source's share of a window into its pixels and their validity."""
    if extra := {child.tag for child in node.element} - _UNDERSTOOD:
        raise _unsupported(node, f"uses <{min(extra)}>")
    taken = _rectangle(node, "SrcRect", Window(0, 0, *raster.shape[1:]))
    placed = _rectangle(node, "DstRect", taken._replace(row=0, col=0))
    if taken[2:] != placed[2:]:
        raise _unsupported(node, "resamples a source")
    shift = np.subtract(taken[:2], placed[:2])
    scale, offset = node.number("ScaleRatio", 1), node.number("ScaleOffset", 0)
    nodata = float(node.get("NODATA")) if node.get("NODATA") else None

    def paste(window: Window, out: np.ndarray, filled: np.ndarray) -> None:
        start = np.array([window[:2], placed[:2], -shift]).max(axis=0)
        ends = [
            np.add(window[:2], window[2:]),
            np.add(placed[:2], placed[2:]),
            raster.shape[1:] - shift,
        ]
        size = np.array(ends).min(axis=0) - start
        if size.min() <= 0:
            return
        area = Window(*(start + shift).tolist(), *size.tolist())
        values = raster.read(area)[0]
        wanted = True if nodata is None else ~np.isnan(values) & (values != nodata)
        if raster.valid:
            wanted = wanted & raster.valid(area)
        if (scale, offset) != (1, 0):
            values = values * scale + offset
        if out.dtype.kind in "iu" and not np.can_cast(values.dtype, out.dtype):
            limits = np.iinfo(out.dtype)
            values = np.clip(np.floor(values.real + 0.5), limits.min, limits.max)
        target = Window(*(start - window[:2]).tolist(), *size.tolist()).slices
        np.copyto(out[target], values if out.dtype.kind == "c" else values.real, "unsafe", wanted)
        filled[target] |= wanted

    return paste


def _mosaic_band(band: Node, dtype: np.dtype, rows: int, cols: int, opener: Opener) -> Bands:
    nodes = [node for node in band.all("*") if node.element.tag.endswith("source")]
    if not nodes:
        raise band.source.error(f"damaged: a band has no source. {RESTORE}")
    if other := {node.element.tag for node in nodes} - {"simplesource", "complexsource"}:
        raise _unsupported(band, f"uses <{min(other)}>")
    rasters = [_source_band(node, opener) for node in nodes]
    pastes = list(map(_paste, nodes, rasters))
    held = sum(math.prod(raster.shape[1:]) for raster in rasters)
    if rows * cols > max(2**26, _MAX_PIXELS_PER_SOURCE_PIXEL * held):
        raise band.source.error(
            f"claims {rows:,} × {cols:,} pixels, over the limit of "
            f"{_MAX_PIXELS_PER_SOURCE_PIXEL:,} times its sources. Read the sources themselves."
        )
    dtype = np.dtype(np.complex64) if dtype.names else dtype
    background = float(band.get("NoDataValue") or 0)

    def mosaic(window: Window) -> tuple[np.ndarray, np.ndarray]:
        out = np.full((window.rows, window.cols), background).astype(dtype)
        filled = np.zeros(out.shape, bool)
        for paste in pastes:
            paste(window, out, filled)
        return out[None], filled

    bands = Bands((1, rows, cols), dtype, lambda window: mosaic(window)[0])
    has_masks = any(raster.valid for raster in rasters)
    return bands.masked(lambda window: mosaic(window)[1]) if has_masks else bands


def _tags(node: Node) -> dict[str, str]:
    return {entry.get("@key"): entry.get() for entry in node.all("Metadata/MDI")}


def _declared(root: Node, band: Node, dtype: np.dtype) -> Declared:
    nodata = band.get("NoDataValue")
    own = Declared(
        (band.number("Scale", 1), band.number("Offset", 0)),
        (float(nodata),) if nodata and not math.isnan(float(nodata)) else (),
        unit=band.get("UnitType"),
    )
    return own.over(in_tags(_tags(band), _tags(root), dtype))


def _inherited(band: Node, opener: Opener) -> tuple[str, Declared]:
    """The name that a band's sources agree on, and what they declare, if it copies them as stored.

    `gdalbuildvrt -separate` names no band, so the polarisation and date may be in a file's name.
    """
    nodes = [node for node in band.all("*") if node.element.tag.endswith("source")]
    if not nodes or any(n.get("ScaleRatio") or n.get("ScaleOffset") for n in nodes):
        return "", Declared()
    rasters = [_source_band(node, opener) for node in nodes]
    packings = {raster.packings[0] if raster.packings else IDENTITY for raster in rasters}
    if len(packings) > 1:
        raise _unsupported(band, "joins sources that are stored at different scales")
    names = {"".join(raster.names) for raster in rasters}
    name = names.pop() if len(names) == 1 else ""
    stem = posixpath.splitext(posixpath.basename(nodes[0].text("SourceFilename")))[0]
    if len(nodes) == 1 and opener(nodes[0].text("SourceFilename")).shape[0] == 1:
        polarisation = None if band_polarisation(name) else band_polarisation(stem)
        name = " ".join(filter(None, [name, polarisation, *_DATE.findall(stem)[:1]]))
    nodata = {raster.nodata for raster in rasters}
    known = tuple(value for value in nodata if value is not None and len(nodata) == 1)
    return name, Declared(packings.pop(), () if band.get("NoDataValue") else known)


def _georeference(root: Node) -> Georeference | None:
    if root.get("GeoTransform"):
        c, a, b, f, d, e = root.numbers("GeoTransform").tolist()
        return Georeference(wkt_of(root.get("SRS")), (a, b, c, d, e, f))
    for points in root.all("GCPList"):
        gcps = tuple(
            (
                p.number("@Line"),
                p.number("@Pixel"),
                p.number("@X"),
                p.number("@Y"),
                p.number("@Z", 0),
            )
            for p in points.all("GCP")
        )
        return Georeference(wkt_of(points.get("@Projection")), gcps=gcps)
    return None


def open_scenes(source: Source, options: ReadOptions) -> list[Scene]:
    """Of a VRT, or of a raw file that has one beside it."""
    is_vrt = b"<VRTDataset" in source.head.replace(b"\0", b"")[:4096]
    vrt = source if is_vrt else source.sidecar(".vrt") or source
    root = read_xml(vrt)
    nodes, rows, cols = (
        _band_nodes(root),
        root.integer("@rasterYSize"),
        root.integer("@rasterXSize"),
    )
    check_shape(vrt, (len(nodes), rows, cols))
    linked_files(vrt)  # refuses every bad link before any file is opened
    opener = cache(lambda name: _open_raster(_linked(vrt, name)))

    def open_band(node: Node) -> Bands:
        dtype = np.dtype(_TYPES[node.get("@dataType").lower() or "byte"])  # type: ignore[call-overload]
        if node.get("@subClass") == "VRTRawRasterBand":
            return _raw_band(node, dtype, rows, cols)
        return _mosaic_band(node, dtype, rows, cols, opener)

    bands = joined(vrt, [open_band(node) for node in nodes])
    names, inherited = zip(*(_inherited(node, opener) for node in nodes), strict=True)
    descriptions = [node.get("Description") for node in nodes]
    bands = replace(
        bands,
        names=tuple(descriptions if any(descriptions) else names),
        georeference=_georeference(root),
        is_raster=True,
    )
    own = (_declared(root, node, bands.dtype) for node in nodes)
    bands = with_declared(bands, list(map(Declared.over, own, inherited)))
    if len(nodes) > 1 and nodes[-1].get("ColorInterp") == "Alpha":
        bands = without_alpha(bands)
    if masks := [open_band(node) for node in root.all(".//MaskBand/VRTRasterBand")]:
        bands = bands.masked(lambda window: joined(vrt, masks).read(window).min(axis=0) > 0)
    return [make_scene(source, "VRT", bands, options)]

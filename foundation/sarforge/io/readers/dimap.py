"""SNAP's BEAM-DIMAP: a `.dim` that describes a folder of ENVI bands.

SNAP's GeoTIFF carries the same XML in a private tag, and names its bands nowhere else.
"""

import struct
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sarforge.io.containers import envi_file
from sarforge.io.containers.bands import MAX_DECODED_BYTES, Bands, joined
from sarforge.io.containers.declared import Declared, with_declared
from sarforge.io.containers.markup import MAX_XML_BYTES, Node, parse_xml, read_xml
from sarforge.io.containers.source import RESTORE, Source
from sarforge.io.image import Georeference, Window
from sarforge.io.missions import snap
from sarforge.io.options import ReadOptions
from sarforge.io.pixels.interpret import unpacked
from sarforge.io.pixels.layers import Layer, scenes_of_layers
from sarforge.io.scene import Scene

_BANDS = "Image_Interpretation/Spectral_Band_Info"
_TIFF_TAG = 65000
_MAX_TIFF_TAGS = 4096


def _facts(product: Node) -> dict[str, Any]:
    path = "Dataset_Sources/MDElem/MDElem"
    blocks = (block for block in product.all(path) if block.get("@name") == "Abstracted_Metadata")
    entries = {entry.get("@name"): entry.get() for block in blocks for entry in block.all("MDATTR")}
    return snap.facts_of(lambda key: entries.get(key, ""))


def _raster(product: Node, entry: str, path: str, index: str, wanted: str) -> Source | None:
    """The pixels of a band or a tie-point grid, whose header the product lists by index."""
    for file in product.all(f"Data_Access/{entry}"):
        if file.get(index) == wanted:
            header = file.all(path)[0].text("@href").replace("\\", "/")
            return product.source.sibling(f"{header.removesuffix('.hdr')}.img")
    return None


def _tie_point_grid(product: Node, grid: Node) -> np.ndarray:
    index = "TIE_POINT_GRID_INDEX"
    file = _raster(
        product, "Tie_Point_Grid_File", "TIE_POINT_GRID_FILE_PATH", index, grid.text(index)
    )
    if file is None:
        raise product.source.error(f"damaged: it lists no file for a tie-point grid. {RESTORE}")
    file.limit(file.size, MAX_DECODED_BYTES, "its size")
    bands = envi_file.open_bands(file)
    return np.asarray(bands.read(Window(0, 0, *bands.shape[1:]))[0])


def _georeference(product: Node) -> Georeference | None:
    if product.get(path := "Geoposition/IMAGE_TO_MODEL_TRANSFORM"):
        wkt = product.get("Coordinate_Reference_System/WKT")
        return snap.map_grid(wkt, product.numbers(path).tolist())
    infos = product.all("Tie_Point_Grids/Tie_Point_Grid_Info")
    grids = {info.get("TIE_POINT_GRID_NAME"): info for info in infos}
    if not {"longitude", "latitude"} <= set(grids):
        return None
    lon, lat = (_tie_point_grid(product, grids[name]) for name in ("longitude", "latitude"))
    offset, step = (
        [grids["latitude"].number(f"{key}_{axis}") for axis in "YX"] for key in ("OFFSET", "STEP")
    )
    return snap.tie_points(lon, lat, offset, step)


def _nodata(info: Node) -> float | None:
    is_used = info.get("NO_DATA_VALUE_USED").lower() == "true"
    return float(info.text("NO_DATA_VALUE")) if is_used else None


def _band(file: Source, info: Node, size: Sequence[int], place: Georeference | None) -> Bands:
    stored = envi_file.open_bands(file)
    rows, cols = (
        info.integer(f"BAND_RASTER_{side}", n)
        for side, n in zip(("HEIGHT", "WIDTH"), size, strict=True)
    )
    if stored.shape != (1, rows, cols):
        raise file.error(f"its size differs from the one in {info.source.name}. {RESTORE}")
    bands = replace(stored, nodata=_nodata(info), packings=(_packing(info),), georeference=place)
    return _unlogged(bands, info)


def _packing(info: Node) -> tuple[float, float]:
    return info.number("SCALING_FACTOR", 1), info.number("SCALING_OFFSET", 0)


def _is_logged(info: Node) -> bool:
    return info.get("LOG10_SCALED").lower() == "true"


def _unlogged(bands: Bands, info: Node) -> Bands:
    if not _is_logged(info):
        return bands
    logs = unpacked(bands, always=True)
    return replace(logs, read=lambda window: 10 ** logs.read(window))


def _layers(product: Node) -> dict[str, Layer]:
    """Virtual bands, which are formulas of the others, have no file and are left out."""
    size = [product.integer(f"Raster_Dimensions/{name}") for name in ("NROWS", "NCOLS")]
    place, layers = _georeference(product), {}
    for info in product.all(_BANDS):
        index = info.text("BAND_INDEX")
        if file := _raster(product, "Data_File", "DATA_FILE_PATH", "BAND_INDEX", index):
            opener = partial(_band, file, info, size, place)
            layers[info.text("BAND_NAME")] = Layer(info.get("PHYSICAL_UNIT"), opener)
    return layers


def open_scenes(source: Source, options: ReadOptions) -> list[Scene]:
    """A scene for each swath or date of a `.dim`."""
    product = read_xml(source)
    return scenes_of_layers(source, "BEAM-DIMAP", _layers(product), options, **_facts(product))


def product_around(file: Source) -> Source | None:
    """The `.dim` of the `.data` folder in which a band lies."""
    folder = file.sibling(".").uri.rstrip("/.").rpartition("/")[2]
    if not folder.endswith(".data"):
        return None
    product = file.sibling(f"../{folder.removesuffix('.data')}.dim")
    return product if product.exists() else None


def open_bands_named(
    product_file: Source, names: Sequence[str], source: Source, options: ReadOptions
) -> list[Scene]:
    """Some bands of a product, which the user reached through their own file, `source`."""
    product = read_xml(product_file)
    layers = _layers(product)
    if not set(names) <= set(layers):
        raise source.error(f"is no band of {product_file.name}. Move it out of that product.")
    chosen = {name: layers[name] for name in names}
    return scenes_of_layers(source, "BEAM-DIMAP", chosen, options, **_facts(product))


def _private_tag(tiff: Source) -> bytes:
    """GDAL passes over tags that it does not know, so the first directory is read here."""
    order, is_big = "<" if tiff.head[:1] == b"I" else ">", b"+" in tiff.head[2:4]
    word, counter = ("Q", "Q") if is_big else ("I", "H")
    with tiff.open() as file:

        def take(layout: str) -> tuple[int, ...]:
            return struct.unpack(order + layout, file.read(struct.calcsize(order + layout)))

        file.seek(8 if is_big else 4)
        file.seek(*take(word))
        for _ in range(min(*take(counter), _MAX_TIFF_TAGS)):
            tag, _, size, offset = take(f"HH{word}{word}")
            if tag == _TIFF_TAG and size > 8:
                tiff.limit(size, MAX_XML_BYTES, "its XML")
                file.seek(offset)
                return file.read(size).rstrip(b"\0")
    return b""


def described_tiff(tiff: Source, bands: Bands) -> tuple[Bands, dict[str, Any]]:
    """A GeoTIFF's bands and facts as SNAP's tag gives them; unchanged if SNAP did not write it."""
    if b"<Dimap_Document" not in (content := _private_tag(tiff))[:4096]:
        return bands, {}
    product = parse_xml(tiff, content.strip())
    infos = product.all(_BANDS)
    if len(infos) != bands.shape[0]:
        infos = [info for info in infos if info.get("VIRTUAL_BAND").lower() != "true"]
    if len(infos) != bands.shape[0]:
        return bands, {}
    names = tuple(f"{info.get('BAND_NAME')} {info.get('PHYSICAL_UNIT')}" for info in infos)
    nodata = (() if (value := _nodata(info)) is None else (value,) for info in infos)
    declared = list(map(Declared, map(_packing, infos), nodata))
    bands = with_declared(replace(bands, names=names), declared)
    if any(map(_is_logged, infos)):
        each = [_unlogged(bands.only([index]), info) for index, info in enumerate(infos)]
        bands = replace(joined(tiff, each), names=names)
    return bands, _facts(product)

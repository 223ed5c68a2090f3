"""Zarr of version 2 or 3, as a folder or a zip: SNAP's ZNAP, xarray's stores, or one array."""

import base64
import json
import math
import struct
from collections.abc import Iterator
from functools import partial
from typing import Any

import zarr
from zarr.core.buffer import default_buffer_prototype
from zarr.storage import MemoryStore

from sarforge.errors import NotFoundError
from sarforge.io.containers.bands import (
    EXPANSION_EXEMPT_BYTES,
    MAX_DECODED_BYTES,
    MAX_EXPANSION,
    check_expansion,
)
from sarforge.io.containers.markup import MAX_XML_BYTES, read_json
from sarforge.io.containers.source import Source
from sarforge.io.geocoding import wkt_of
from sarforge.io.image import Georeference
from sarforge.io.missions import snap
from sarforge.io.options import ReadOptions
from sarforge.io.readers import cf
from sarforge.io.scene import Scene

# Among the others is "pickle", which would run code from the file.
_CODECS = {
    "bitround", "blosc", "bytes", "crc32c", "delta", "fixedscaleoffset", "gzip", "lz4",
    "quantize", "sharding_indexed", "shuffle", "transpose", "vlen-utf8", "zlib", "zstd",
}  # fmt: skip
_BLOSC_KEYS = ("id", "cname", "clevel", "shuffle", "blocksize")
_METADATA = (".zarray", ".zattrs", ".zgroup", "zarr.json")


class _Files(dict[str, Any]):
    """One array's keys for zarr: its metadata as we checked it, and its chunks when asked for."""

    def __init__(self, index: Source, metadata: dict[str, Any], chunk_bytes: int) -> None:
        self._index, self._chunk_bytes = index, chunk_bytes
        self._wrap = default_buffer_prototype().buffer.from_bytes
        super().__init__({index.name: self._wrap(json.dumps(metadata).encode())})

    def __missing__(self, key: str) -> Any:
        if key in _METADATA:
            raise KeyError(key)
        try:
            return self._wrap(self._index.sibling(key).content(2 * self._chunk_bytes + 2**20))
        except NotFoundError:
            raise KeyError(key) from None  # Zarr leaves out chunks that hold only the fill value


def _within(value: Any) -> Iterator[Any]:
    """A JSON value, and all that it holds."""
    pending = [value]
    while pending:
        yield (value := pending.pop())
        if isinstance(value, dict | list):
            pending += reversed(value.values() if isinstance(value, dict) else value)


def _file_sizes(index: Source, folder: str, depth: int) -> Iterator[int]:
    for name in index.neighbours(folder):
        if (file := index.sibling(f"{folder}/{name}")).exists():
            yield file.size
        elif depth:
            yield from _file_sizes(index, f"{folder}/{name}", depth - 1)


def _open_array(index: Source, metadata: dict[str, Any]) -> Any:
    chain = [metadata.get(key) for key in ("compressor", "filters", "codecs")]
    codecs = [entry for entry in _within(chain) if isinstance(entry, dict)]
    names = {codec.get("id") or codec.get("name") for codec in codecs} - {None}
    if unknown := {str(name).removeprefix("numcodecs.") for name in names} - _CODECS:
        raise index.error(f"uses the codec {min(unknown)}, which is not read. Save it with zstd.")
    if (compressor := metadata.get("compressor")) and compressor["id"] == "blosc":
        # SNAP adds a count of threads, which numcodecs refuses.
        compressor = {key: compressor[key] for key in _BLOSC_KEYS if key in compressor}
        metadata = metadata | {"compressor": compressor}
    chunk = metadata.get("chunks") or metadata["chunk_grid"]["configuration"]["chunk_shape"]
    files = _Files(index, metadata, 16 * math.prod(chunk))
    array = zarr.open_array(MemoryStore(files, read_only=True), mode="r")
    index.limit(math.prod(chunk) * array.dtype.itemsize, MAX_DECODED_BYTES, "one chunk")
    if array.nbytes > EXPANSION_EXEMPT_BYTES:  # absent chunks let a few bytes claim any size
        held = 0
        for size in _file_sizes(index, ".", array.ndim):
            if (held := held + size) * MAX_EXPANSION >= array.nbytes:
                break
        check_expansion(Source(index.uri, held), array.shape, array.dtype)
    return array


def _optional_json(file: Source) -> Any:
    return read_json(file) if file.exists() else {}


def _variable(index: Source) -> cf.Variable | None:
    """None for a group, and for one of SNAP's virtual bands, which are formulas of the others."""
    metadata = _optional_json(index)
    if "shape" not in metadata:
        return None
    attrs = dict(metadata.get("attributes") or _optional_json(index.sibling(".zattrs")))
    if "virtual_band_expression" in attrs:
        return None
    if isinstance(fill := attrs.get("_FillValue"), str) and fill.endswith("=") and len(fill) == 12:
        attrs["_FillValue"] = struct.unpack("<d", base64.b64decode(fill))[0]  # xarray's spelling
    elif attrs.get("no_data_value_used"):
        attrs.setdefault("_FillValue", 0)
    elif index.name == ".zarray" and isinstance(metadata.get("fill_value"), int | float):
        attrs.setdefault("_FillValue", metadata["fill_value"])
    dims = metadata.get("dimension_names") or attrs.get("_ARRAY_DIMENSIONS") or ()
    load = partial(_open_array, index, metadata)
    return cf.Variable(tuple(metadata["shape"]), tuple(map(str, dims)), attrs, load, False)


def _snap_facts(index: Source) -> dict[str, Any]:
    file = index.sibling("SNAP/product_metadata.json")
    if not file.exists() or file.size > MAX_XML_BYTES:
        return {}
    entries = {}
    for element in (e for e in read_json(file) if e["name"] == "Abstracted_Metadata"):
        for entry in element.get("attributes", ()):
            kind, value = entry["data"]["type"], entry["data"]["elems"]
            value = base64.b64decode(value) if kind in ("int8", "uint8") else value
            entries[entry["name"]] = value if isinstance(value, str) else str(next(iter(value), ""))
    return snap.facts_of(lambda key: entries.get(key, ""))


def _snap_grid(geocoding: Any) -> Georeference | None:
    values = list(_within(geocoding))
    wkt = next((v for v in values if isinstance(v, str) and "[" in v and wkt_of(v)), None)
    matrix = next((v for v in values if isinstance(v, list) and len(v) == 6), None)
    return snap.map_grid(wkt, matrix) if wkt and matrix else None


def open_scenes(source: Source, options: ReadOptions) -> list[Scene]:
    """The images of the group or the array whose metadata is `source`."""
    if alone := _variable(source):
        name = source.sibling(".").uri.rstrip("/.").rpartition("/")[2].partition(".")[0]
        return cf.open_grid(source, "Zarr", {name: alone}, options)
    index_name = "zarr.json" if source.name == "zarr.json" else ".zarray"
    attrs = read_json(source).get("attributes") or _optional_json(source.sibling(".zattrs"))
    cf.check_count(source, len(names := source.neighbours()))
    children = (name for name in names if name not in (*_METADATA, ".zmetadata"))
    found = {name: _variable(source.sibling(f"{name}/{index_name}")) for name in children}
    variables = {name: variable for name, variable in found.items() if variable}
    if not variables:
        raise source.error(
            "is a Zarr store whose arrays are all in groups, as in ESA's EOPF products, which "
            "SARForge does not read. Name the folder of the group that holds the image."
        )
    place = _snap_grid(attrs.get("geocoding"))
    return cf.open_grid(source, "Zarr", variables, options, place, **_snap_facts(source))

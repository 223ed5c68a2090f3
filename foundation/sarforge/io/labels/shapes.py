"""Reading the shapes and attributes of a GeoJSON file, a GeoPackage or a shapefile.

GDAL never sees a user's path. It gets a copy in a folder of its own, once the first bytes have
shown which driver will open it. GeoJSON, whose CRS may be a link, is parsed without GDAL.
"""

import datetime
import hashlib
import json
import os
import posixpath
import re
import sqlite3
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sarforge import storage
from sarforge.core.text import read_text
from sarforge.io.containers.archive import Zip
from sarforge.io.containers.source import Source
from sarforge.io.geocoding import WGS84, wkt_of
from sarforge.io.labels.meridian import joined_across, period_of

MAX_BYTES = 2**30
_SHAPEFILE, _SQLITE, _ZIP = b"\0\0\x27\x0a", b"SQLite format 3\0", b"PK\3\4"
_JSON = re.compile(rb"[\xef\xbb\xbf\xff\xfe\0\s]*\{")
_NAMING_KEYS = ("name", "class", "label", "value")
_latest: dict[str, "Drawing"] = {}


class Spelled(str):
    """A value that its file holds as a date, a list or a record, and not as text or a number."""


class Several(Spelled):
    """A list of more than one value."""


@dataclass(frozen=True, eq=False)
class Layer:
    """Shapes with one CRS and one table of attributes."""

    name: str
    crs: str | None
    """Well-known text."""
    geometries: np.ndarray
    """shapely geometries, none of them missing or empty."""
    attributes: dict[str, list[Any]]
    """A value or None for each geometry."""


@dataclass(frozen=True, eq=False)
class Drawing:
    """The layers of a file that have any shape."""

    layers: tuple[Layer, ...]
    digest: str
    """Of the file and its sidecars."""


def holds_shapes(uri: storage.Uri) -> bool:
    """Whether the file starts as one of shapes does, and not as a mask."""
    with storage.open_file(uri) as file:
        start = file.read(64)
    return start.startswith((_SHAPEFILE, _SQLITE, _ZIP)) or _JSON.match(start) is not None


def read_shapes(uri: storage.Uri) -> Drawing:
    """The last file's shapes are kept, since one file may label thousands of scenes."""
    source = Source(os.fspath(uri))
    with source.parsing():
        files = _files(source)
        digest = hashlib.sha256(b"".join(name.encode() + part for name, part in files.items()))
        if (drawing := _latest.get(key := digest.hexdigest())) is None:
            found = [_geojson(source, files[""])] if "" in files else _with_gdal(source, files)
            drawing = Drawing(tuple(layer for layer in found if len(layer.geometries)), key)
            _latest.clear()
            _latest[key] = drawing
    return drawing


def _files(source: Source) -> dict[str, bytes]:
    """The content of each part, by the name of its copy. GeoJSON has the name ""."""
    if source.head.startswith(_SQLITE):
        # While QGIS has a GeoPackage open, the latest edits are in its write-ahead log.
        parts = {"labels.gpkg": source, "labels.gpkg-wal": source.sibling(f"{source.name}-wal")}
        return {name: part.content(MAX_BYTES) for name, part in parts.items() if part.exists()}
    if source.head.startswith(_SHAPEFILE):
        return _shapefile(source, "0")
    if not source.head.startswith(_ZIP):
        return {"": read_text(source.uri).encode()}
    archive, files = Zip(source), dict[str, bytes]()
    source.limit(sum(archive.sizes.values()), MAX_BYTES, "its content")
    for index, path in enumerate(sorted(archive.sizes)):
        if path.lower().endswith(".shp") and not posixpath.basename(path).startswith("."):
            files |= _shapefile(archive.member(path), str(index))
    if not files:
        raise source.error("holds no shapefile. Unpack it, and give the label files.")
    return files


def _shapefile(shp: Source, folder: str) -> dict[str, bytes]:
    if not shp.head.startswith(_SHAPEFILE):
        raise shp.error("not a shapefile.")
    shp.require_bytes(2 * int.from_bytes(shp.head[24:28], "big"))
    stem = folder + "/" + re.sub(r"[^\w -]", "_", shp.stem)[:100]
    files = {f"{stem}.shp": shp.content(MAX_BYTES)}
    for suffix in (".shx", ".dbf", ".prj", ".cpg"):
        if part := shp.sidecar(suffix, replacing=True):
            files[stem + suffix] = part.content(MAX_BYTES)
        elif suffix in (".shx", ".dbf"):
            raise shp.error(f"its {suffix} file is missing. Copy every file of the shapefile.")
    return files


def _with_gdal(source: Source, files: dict[str, bytes]) -> list[Layer]:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        paths = [Path(folder, name) for name in files]
        for path, content in zip(paths, files.values(), strict=True):
            path.parent.mkdir(exist_ok=True)
            path.write_bytes(content)
        if paths[0].suffix == ".gpkg":
            _check_plain_tables(source, paths[0])
        return [layer for p in paths if p.suffix in (".gpkg", ".shp") for layer in _layers(p)]


def _check_plain_tables(source: Source, path: Path) -> None:
    """A view runs the file's own SQL, and a virtual table can stand for another file."""
    with closing(sqlite3.connect(path)) as database:
        tables = database.execute("SELECT name, sql FROM sqlite_master WHERE rootpage = 0"
                                  " AND type IN ('table', 'view')").fetchall()  # fmt: skip
        for name, sql in tables:
            if not re.fullmatch(
                r'(?i)CREATE VIRTUAL TABLE "?rtree_[^"(]*"? USING rtree\([\w, ]+\)', sql
            ):
                raise source.error(
                    f"'{name}' is a view or a virtual table, which is not followed. "
                    "Export the labels to a GeoPackage of their own."
                )
        if not database.execute("PRAGMA table_info(gpkg_contents)").fetchall():
            raise source.error("a database, but no GeoPackage. Export the labels as one.")


def _layers(path: Path) -> Iterator[Layer]:
    import pyogrio
    import shapely

    for name, kind in pyogrio.list_layers(path):
        if kind is not None:  # and not a table of styles
            meta, _, wkb, columns = pyogrio.raw.read(path, name, force_2d=True)
            crs = None if re.search("(?i)undefined", meta["crs"] or "") else meta["crs"]
            attributes = dict(zip(meta["fields"], (c.tolist() for c in columns), strict=True))
            geometries = shapely.from_wkb(wkb, on_invalid="fix")
            yield _layer(name, crs and wkt_of(crs), geometries, attributes)


def _layer(name: str, crs: str | None, shapes: np.ndarray, columns: dict[str, list[Any]]) -> Layer:
    import shapely

    kept = np.flatnonzero(~shapely.is_missing(shapes) & ~shapely.is_empty(shapes))
    if not np.isfinite(shapely.get_coordinates(shapes[kept])).all():
        raise ValueError("a coordinate is not a number")
    attributes: dict[str, list[Any]] = {}
    for key, stored in columns.items():
        values = [_value(stored[index]) for index in kept]
        # Files that were merged may say "Class" for some shapes, and "class" for the others.
        same = next((k for k in attributes if k.casefold() == key.casefold()), key)
        pairs = list(zip(attributes.get(same, ()), values, strict=False))
        if pairs and all(None in pair for pair in pairs):
            attributes[same] = [first if second is None else second for first, second in pairs]
        else:
            attributes[key] = values
    return Layer(name, crs, joined_across(shapes[kept], period_of(crs)), attributes)


def _value(value: Any) -> str | float | None:
    """Text or a number. A list of one is its item, and a record is the name that it holds."""
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, str):
        return value.strip() or None
    if isinstance(value, int) and abs(value) > 2**53:
        return str(value)
    if isinstance(value, int | float):
        return float(value) if value == value else None
    if isinstance(value, datetime.date | datetime.time):
        return Spelled(value.isoformat())
    if isinstance(value, dict):
        named = [value[key] for key in _NAMING_KEYS if key in value]
        value = named[:1] or list(value.values())
    if isinstance(value, list | np.ndarray):
        items = [
            _value(item) for item in (value.tolist() if isinstance(value, np.ndarray) else value)
        ]
        texts = [spelling(item) for item in dict.fromkeys(items) if item is not None]
        return (Several if texts[1:] else Spelled)(", ".join(texts)) or None
    return None


def spelling(value: str | float) -> str:
    """An attribute's value as its table shows it: 3, and not 3.0."""
    if isinstance(value, str):
        return value
    return f"{value:.0f}" if float(value).is_integer() else f"{value:.7g}"


def _geojson(source: Source, content: bytes) -> Layer:
    """Without a `crs` member it is in longitude and latitude, unless its numbers cannot be."""
    import shapely
    from shapely.geometry import shape

    record = json.loads(content)
    kind = record.get("type")
    if kind not in ("FeatureCollection", "Feature") and "coordinates" not in record:
        raise source.error("JSON, but not GeoJSON. Export the labels as GeoJSON.")
    features = {"FeatureCollection": record.get("features"), "Feature": [record]}.get(
        kind, [{"geometry": record}]
    )
    features = [feature for feature in features if feature.get("geometry")]
    shapes = shapely.force_2d(np.array([shape(f["geometry"]) for f in features], object))
    rows = [
        ({"id": f["id"]} if "id" in f else {}) | dict(f.get("properties") or {}) for f in features
    ]
    keys = dict.fromkeys(key for row in rows for key in row)
    if record.get("crs"):
        name = str(record["crs"].get("properties", {}).get("name"))
        code = re.search(r"(?i)EPSG[:/](?:[\d.]*[:/])?(\d+)$|CRS:?84$", name)
        if not (crs := wkt_of(code[1] or WGS84) if code else wkt_of(name)):
            raise source.error("its CRS is not an EPSG code. Save it as a GeoPackage.")
    else:
        in_degrees = (np.abs(shapely.get_coordinates(shapes)) <= (360, 90)).all()
        crs = wkt_of(WGS84) if in_degrees else None
    return _layer("", crs, shapes, {key: [row.get(key) for row in rows] for key in keys})

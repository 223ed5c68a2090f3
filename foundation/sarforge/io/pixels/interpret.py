"""From stored bands to a scene: one convention for kind, polarisations and nodata."""

import posixpath
import re
from dataclasses import replace
from typing import Any

import numpy as np

from sarforge.io.containers.arrays import complex_from
from sarforge.io.containers.bands import Bands
from sarforge.io.containers.source import Source
from sarforge.io.image import PixelKind, Window
from sarforge.io.options import ReadOptions
from sarforge.io.pixels import evidence
from sarforge.io.polarisation import polarisation_in
from sarforge.io.scene import Scene


def _decide_kind(source: Source, bands: Bands, options: ReadOptions) -> tuple[PixelKind, str]:
    if options.pixels:
        return options.pixels, ""
    if kind := evidence.kind_from_names(bands.names):
        return kind, f"Taken as {kind}, from the band names."
    return evidence.kind_from_values(source, bands)


def _polarisations(source: Source, names: tuple[str, ...], channels: int) -> tuple[str, ...]:
    found = [polarisation_in(name) for name in names]
    if channels == 1 and not any(found):
        found = [polarisation_in(posixpath.splitext(source.name)[0])]
    distinct = tuple(dict.fromkeys(filter(None, found)))
    return distinct if len(distinct) == channels else ()


def _without_grey_copies(bands: Bands) -> Bands:
    if bands.shape[0] != 3 or bands.dtype.kind != "u":
        return bands
    values = evidence.sample(bands)
    if values.size and (values == values[0]).all():
        return bands.only([0]).noting("Three equal bands read as one grey band.")
    return bands


def _unpacked(bands: Bands) -> Bands:
    scale, offset = bands.packing

    def read(window: Window) -> np.ndarray:
        stored = bands.read(window)
        values = stored.astype(np.float32) * scale + offset
        return np.where(stored == bands.nodata, np.float32("nan"), values)

    unpacked = replace(bands, dtype=np.dtype(np.float32), read=read, nodata=None)
    return unpacked.noting(f"Values are stored × {scale:g} + {offset:g}, as the file declares.")


def _missing(data: np.ndarray, kind: PixelKind, nodata: float | None) -> np.ndarray | None:
    """(rows, cols), True at nodata. `SarImage.validity` deals with NaN."""
    if kind == "complex":
        if nodata is None:
            return None
        marked = (data.real == nodata) & ((data.imag == nodata) | (data.imag == 0))
        return np.asarray(marked.any(axis=0))
    marks = [] if nodata is None else [(data == nodata).any(axis=0)]
    if data.dtype.kind in "if":
        marks.append(evidence.is_fill(data).any(axis=0))
    if kind == "db" and data.dtype.kind == "f":
        marks.append(~data.any(axis=0))  # or a zero border would be the brightest ground
    return np.logical_or.reduce(marks) if marks else None


def make_scene(
    source: Source,
    format: str,
    bands: Bands,
    options: ReadOptions,
    kind: PixelKind | None = None,
    **facts: Any,
) -> Scene:
    """Give `kind` where the format fixes it; "complex" with real bands means I/Q pairs.

    `facts` are further fields of the `Scene`.
    """
    nodata = bands.nodata if options.nodata is None else options.nodata
    bands = replace(bands, nodata=None if nodata is None or np.isnan(nodata) else nodata)
    if bands.packing != (1, 0) and bands.dtype.kind != "c":
        bands = _unpacked(bands)
    if bands.dtype.kind == "c":
        kind = "complex"
    elif kind is None:
        bands = _without_grey_copies(bands)
        kind, note = _decide_kind(source, bands, options)
        bands = bands.noting(note) if note else bands
    count, rows, cols = bands.shape
    paired = kind == "complex" and bands.dtype.kind != "c"
    if paired and count % 2:
        raise source.error(f"{count} real band(s) cannot be I/Q pairs. Check --pixels.")
    channels = count // 2 if paired else count

    def read_window(window: Window) -> tuple[np.ndarray, np.ndarray | None]:
        window = Window(*map(int, window))
        if min(window) < 0 or window.row + window.rows > rows or window.col + window.cols > cols:
            raise source.error(f"{window} is not inside its {rows} × {cols} pixels.")
        with source.parsing(), np.errstate(over="ignore", invalid="ignore"):
            data = bands.read(window)
            if paired:
                data = complex_from(data[::2], data[1::2])
            data = np.ascontiguousarray(data, np.complex64 if kind == "complex" else None)
            valid = bands.valid(window) if bands.valid else None
            if (missing := _missing(data, kind, bands.nodata)) is not None:
                valid = ~missing if valid is None else valid & ~missing
        return data, None if valid is None or valid.all() else valid

    facts["polarisations"] = facts.get("polarisations") or _polarisations(
        source, bands.names, channels
    )
    return Scene(
        str(source),
        format,
        (channels, rows, cols),
        kind,
        read_window,
        georeference=bands.georeference,
        notes=bands.notes,
        **facts,
    )


def sensor_name(platform: str) -> str | None:
    """One name for a constellation: "Umbra-05" is "umbra", and "ICEYE-X9" is "iceye"."""
    name = re.sub(r"[^a-z0-9]+", "-", platform.lower()).strip("-")
    return re.sub(r"^(umbra|capella|iceye|rcm)\b.*", r"\1", name) or None

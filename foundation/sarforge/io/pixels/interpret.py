"""From stored bands to a scene: one convention for kind, polarisations and nodata."""

import posixpath
import re
from dataclasses import replace
from typing import Any

import numpy as np

from sarforge.io.containers.arrays import complex_from
from sarforge.io.containers.bands import Bands
from sarforge.io.containers.source import Source
from sarforge.io.image import Georeference, PixelKind, Window
from sarforge.io.options import ReadOptions
from sarforge.io.pixels import evidence, names
from sarforge.io.pixels.values import is_fill
from sarforge.io.polarisation import band_polarisation, polarisation_in
from sarforge.io.scene import Scene


def _polarisations(source: Source, labels: tuple[str, ...], channels: int) -> tuple[str, ...]:
    found = [band_polarisation(label) for label in labels]
    if channels == 1 and not any(found):
        found = [polarisation_in(posixpath.splitext(source.name)[0])]
    distinct = tuple(dict.fromkeys(filter(None, found)))
    return distinct if len(distinct) == channels else ()


def _without_grey_copies(bands: Bands) -> Bands:
    if bands.shape[0] != 3 or bands.dtype.kind != "u":
        return bands
    values = evidence.Sample(bands).values
    if values.size and (values == values[0]).all():
        return bands.only([0]).noting("Three equal bands read as one grey band.")
    return bands


def _radar_only(bands: Bands) -> Bands:
    """Without angles, masks and the like. Sentinel Hub's `dataMask` gives the valid pixels."""
    if evidence.ends_with_incidence(bands):
        note = "The last band is left out: it looks like an incidence angle."
        return bands.only(range(bands.shape[0] - 1)).noting(note)
    kept = names.radar_bands(bands.names)
    if kept == list(range(len(bands.names))):
        return bands
    radar = bands.only(kept)
    dropped = {index: name for index, name in enumerate(bands.names) if index not in kept}
    for index, name in dropped.items():
        if names.words_of(name) in ({"data", "mask"}, {"datamask"}, {"alpha"}):
            mask = bands.only([index])
            radar = radar.masked(lambda window, read=mask.read: read(window)[0].real > 0)  # type: ignore[misc]
    listed = ", ".join(name.strip() or f"band {index + 1}" for index, name in dropped.items())
    return (
        radar.noting(f"Left out, as no radar channel or a copy of one: {listed}.")
        if listed
        else radar
    )


def _unpacked(bands: Bands) -> Bands:
    scales, offsets = np.array(bands.packings, np.float32).T[..., None, None]

    def read(window: Window) -> np.ndarray:
        stored = bands.read(window)
        missing = (stored == bands.nodata) | is_fill(stored)
        return np.where(missing, np.float32("nan"), stored.astype(np.float32) * scales + offsets)

    unpacked = replace(bands, dtype=np.dtype(np.float32), read=read, nodata=None, packings=())
    rules = " and ".join(f"× {a:g} + {b:g}" for a, b in dict.fromkeys(bands.packings))
    return unpacked.noting(f"Values are stored {rules}, as the file declares.")


def _missing(data: np.ndarray, kind: PixelKind, nodata: float | None) -> np.ndarray | None:
    """(rows, cols), True at nodata; None if there can be none."""
    marks = [~np.isfinite(data).all(axis=0)] if data.dtype.kind in "fc" else []
    if nodata is not None and kind == "complex":
        marked = (data.real == nodata) & ((data.imag == nodata) | (data.imag == 0))
        marks.append(marked.any(axis=0))
    elif nodata is not None:
        marks.append((data == nodata).any(axis=0))
    if data.dtype.kind in "if":
        marks.append(is_fill(data).any(axis=0))
    if kind == "db" and data.dtype.kind == "f":
        marks.append(~data.any(axis=0))  # or a zero border would be the brightest ground
    return np.logical_or.reduce(marks) if marks else None


def is_map_grid(place: Georeference | None) -> bool:
    """Whether the pixels were resampled to north up, so that neither axis is range."""
    return bool(place and place.transform and place.transform[1] == place.transform[3] == 0)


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
    if kind is None:
        bands = _radar_only(bands)
    if set(bands.packings) - {(1, 0)} and bands.dtype.kind != "c":
        bands = _unpacked(bands)
    if bands.dtype.kind == "c":
        kind = "complex"
    elif kind is None:
        bands = _without_grey_copies(bands)
        kind, note = evidence.decide_kind(source, bands, options.pixels)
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
    if facts.get("range_axis") and is_map_grid(bands.georeference):
        facts["range_axis"] = None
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

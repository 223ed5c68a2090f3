"""From stored bands to a scene: one convention for kind, polarisations and nodata."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from sarforge.io import geocoding
from sarforge.io.containers.arrays import complex_from
from sarforge.io.containers.bands import Bands, without_alpha
from sarforge.io.containers.source import Source
from sarforge.io.image import PixelKind, Window
from sarforge.io.options import ReadOptions
from sarforge.io.pixels import evidence, names
from sarforge.io.pixels.stacks import stack_names
from sarforge.io.polarisation import band_polarisation, polarisation_in
from sarforge.io.scene import Scene
from sarforge.io.values import is_fill

_WIDEST_PIXEL_M = 50_000
"""Products write 99999 where they do not know a spacing."""


def _polarisations(source: Source, labels: tuple[str, ...], channels: int) -> tuple[str, ...]:
    found = [band_polarisation(label) for label in labels]
    if channels == 1 and not any(found):
        found = [polarisation_in(source.stem)]
    distinct = tuple(dict.fromkeys(filter(None, found)))
    if len(distinct) == channels or len(labels) not in (channels, 2 * channels) or channels == 1:
        return distinct if len(distinct) == channels else ()
    return stack_names(labels[:: len(labels) // channels], polarisation_in(source.stem))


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
            radar = radar.masked(without_alpha(bands.only([0, index])).valid)
    listed = ", ".join(name.strip() or f"band {index + 1}" for index, name in dropped.items())
    return (
        radar.noting(f"Left out, as no radar channel or a copy of one: {listed}.")
        if listed
        else radar
    )


def unpacked(bands: Bands, always: bool = False) -> Bands:
    """With the declared scale and offset applied; if `always`, as floats with NaN at nodata."""
    bands = bands.with_missing_masked()
    if not (always or set(bands.packings) - {(1, 0)}):
        return bands
    scales, offsets = np.array(bands.packings, np.float32).T[..., None, None]
    is_complex = bands.dtype.kind == "c"
    dtype = np.dtype(np.complex64 if is_complex else np.float32)
    offsets = offsets * np.complex64(1 + 1j) if is_complex else offsets  # as in GDAL

    def read(window: Window) -> np.ndarray:
        stored = bands.read(window)
        missing = (stored == bands.nodata) | (False if is_complex else is_fill(stored))
        return np.where(missing, np.float32("nan"), stored.astype(dtype) * scales + offsets)

    floats = replace(bands, dtype=dtype, read=read, nodata=None, packings=())
    rules = " and ".join(f"× {a:g} + {b:g}" for a, b in dict.fromkeys(bands.packings))
    return floats.noting(f"Values are stored {rules}, as the file declares.")


def _missing(data: np.ndarray, kind: PixelKind, nodata: float | None) -> np.ndarray | None:
    """(rows, cols), True at nodata; None if there can be none."""
    # A finite sum shows, far faster than a test of each pixel, that all of them are finite.
    is_finite = data.dtype.kind not in "fc" or np.isfinite(data.sum())
    marks = [] if is_finite else [~np.isfinite(data).all(axis=0)]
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


def _geometry(bands: Bands, facts: dict[str, Any]) -> dict[str, Any]:
    """The map's spacing replaces the radar's in a geocoded image, which has no range axis."""
    spacing = facts.get("spacing")
    if spacing is not None and not all(0 < side < _WIDEST_PIXEL_M for side in spacing):
        spacing = None
    if mapped := geocoding.spacing_of(bands.georeference, *bands.shape[1:]):
        mapped = mapped[::-1] if facts.get("transposed") else mapped
    side = str(facts.get("look_side")).lower()
    geometry = {
        "spacing": spacing or mapped,
        "look_side": side if side in ("left", "right") else None,
    }
    if geocoding.is_north_up(bands.georeference) and not facts.get("transposed"):
        unknown = dict.fromkeys(["range_axis", "near_range", "slant_range_spacing"])
        geometry |= unknown | {"spacing": mapped or spacing}
    return geometry


def slant_plane(azimuth_m: float, slant_range_m: float, incidence_deg: float) -> dict[str, Any]:
    """The spacing of an image in the slant plane, as facts of a scene. Zero stands for unknown."""
    sine = np.sin(np.radians(incidence_deg)) if 0 < incidence_deg < 90 else 1
    return {
        "spacing": (float(azimuth_m), float(slant_range_m / sine)),
        "slant_range_spacing": float(slant_range_m) or None,
    }


def zero_is_nodata(bands: Bands) -> Bands:
    """For detected products, whose providers fill with zero and need not declare it."""
    return replace(bands, nodata=0) if bands.nodata is None and bands.dtype.kind != "c" else bands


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
        is_chosen = options.pixels or options.part
        if bands.names and all(map(names.is_ancillary, bands.names)) and not is_chosen:
            raise source.error(
                f"holds no radar image, only: {', '.join(bands.names)}. "
                "If these are radar returns, say of which kind with --pixels."
            )
    elif bands.dtype.kind == "c":  # a provider's scale is in its calibration
        bands = replace(bands, packings=())
    bands = unpacked(bands)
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
    if backscatter := names.backscatter_in(bands.names):
        facts = {"is_calibrated": True, "backscatter": backscatter} | facts
    return Scene(
        str(source),
        format,
        (channels, rows, cols),
        kind,
        read_window,
        georeference=geocoding.well_posed(bands.georeference),
        notes=bands.notes,
        **facts | _geometry(bands, facts),
    )


def sensor_name(platform: str) -> str | None:
    """One name for a constellation: "Umbra-05" is "umbra", and "ICEYE-X9" is "iceye"."""
    name = re.sub(r"[^a-z0-9]+", "-", platform.lower()).strip("-")
    return re.sub(r"^(umbra|capella|iceye|rcm|sentinel-1)[a-z]?\b.*", r"\1", name) or None

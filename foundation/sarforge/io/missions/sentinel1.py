"""Sentinel-1 level 1 in SAFE: a scene for each TOPS burst, and one for a GRD or stripmap image."""

import hashlib
import posixpath
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from sarforge.io.containers.bands import Bands
from sarforge.io.containers.gdal import Raster, open_tiff
from sarforge.io.containers.markup import Node, read_xml
from sarforge.io.containers.source import RESTORE, Source
from sarforge.io.geocoding import from_points
from sarforge.io.image import Georeference, Window
from sarforge.io.missions import sentinel1_tables as tables
from sarforge.io.missions.tops import burst_phase, seconds_between
from sarforge.io.options import ReadOptions
from sarforge.io.pixels import channels
from sarforge.io.pixels.interpret import make_scene, slant_plane
from sarforge.io.pixels.tables import Field, moved
from sarforge.io.polarisation import standard_name
from sarforge.io.scene import Scene

_IMAGE = "imageAnnotation/imageInformation"
_CROP_POINTS_A_SIDE = 5


def _valid_samples(burst: Node, lines: int) -> Field:
    first, last = burst.numbers("firstValidSample"), burst.numbers("lastValidSample")
    if not len(first) == len(last) == lines:
        raise burst.source.error(f"damaged: a burst lacks valid samples for some lines. {RESTORE}")

    def valid(window: Window) -> np.ndarray:
        rows, cols = window.slices[0], np.arange(window.col, window.col + window.cols)
        low, high = first[rows, None], last[rows, None]
        return np.asarray((low >= 0) & (cols >= low) & (cols <= high))

    return valid


def _control_points(annotation: Node, start: str, area: Window, row: int) -> Georeference | None:
    """For `area` of the swath, which begins `row` lines after the time `start`.

    Rows come from times, since consecutive bursts overlap on the ground.
    """
    line_s, first = annotation.number(f"{_IMAGE}/azimuthTimeInterval"), area.row - row
    span = _span(annotation)
    lines: dict[float, list[tuple[float, ...]]] = {}
    for point in annotation.all("geolocationGrid/geolocationGridPointList/geolocationGridPoint"):
        if first <= (line := point.number("line")) <= first + span:
            at = seconds_between(start, point.text("azimuthTime")) / line_s - row
            place = (point.number(name) for name in ("longitude", "latitude", "height"))
            lines.setdefault(line, []).append((at, point.number("pixel") - area.col, *place))
    if len(lines) < 2:
        return None
    whole = from_points(*np.concatenate(list(lines.values())).T)
    if whole is None or area[2:] == (span, _swath_size(annotation)[1]):
        return whole
    # A fit over the whole swath would be pulled by terrain far from a crop.
    grid = np.array(whole.gcps).reshape(len(lines), -1, 5)
    rows, cols = (np.linspace(0, side, _CROP_POINTS_A_SIDE) for side in area[2:])
    across = np.array([[np.interp(cols, line[:, 1], of) for of in line.T] for line in grid])
    points = [[np.interp(rows, column[0], values) for values in column[2:]] for column in across.T]
    return from_points(rows, cols[:, None], *np.array(points).swapaxes(0, 1))


def _geometry(annotation: Node) -> dict[str, Any]:
    azimuth, across, incidence = (
        annotation.number(f"{_IMAGE}/{name}", 0)
        for name in ("azimuthPixelSpacing", "rangePixelSpacing", "incidenceAngleMidSwath")
    )
    is_ground_range = annotation.text("adsHeader/productType") == "GRD"
    spacing = (
        {"spacing": (azimuth, across)}
        if is_ground_range
        else slant_plane(azimuth, across, incidence)
    )
    return spacing | {"range_axis": "cols", "look_side": "right", "near_range": "first"}


def _span(annotation: Node) -> int:
    """Lines in a burst, or in the whole image if it has none."""
    lines = annotation.integer("swathTiming/linesPerBurst", 0)
    return lines or annotation.integer(f"{_IMAGE}/numberOfLines")


def _swath_size(annotation: Node) -> tuple[int, int]:
    return annotation.integer(f"{_IMAGE}/numberOfLines"), annotation.integer(
        f"{_IMAGE}/numberOfSamples"
    )


def _scenes(
    file: Source,
    bands: Bands,
    annotation: Node,
    options: ReadOptions,
    origin: tuple[int, int] = (0, 0),
) -> list[Scene]:
    """The scenes of one measurement file, whose first pixel is at `origin` in its swath."""
    header = {
        name: annotation.text(f"adsHeader/{name}")
        for name in ("missionId", "productType", "mode", "swath")
    }
    calibration, noise = tables.calibration(annotation), tables.thermal_noise(annotation)
    (top, left), (_, rows, cols) = origin, bands.shape

    def scene(part: str, bands: Bands, area: Window, phase: Field | None = None) -> Scene:
        return make_scene(
            file,
            f"Sentinel-1 {header['productType']}",
            bands,
            options,
            "amplitude",
            part=part,
            polarisations=standard_name(annotation.text("adsHeader/polarisation")),
            sensor=f"sentinel-1-{header['mode']}-{header['productType']}".lower(),
            tops_phase=phase,
            calibration=calibration and moved(calibration, area.row, area.col),
            noise=noise and moved(noise, area.row, area.col),
            metadata=header,
            **_geometry(annotation),
        )

    if not (bursts := annotation.all("swathTiming/burstList/burst")):
        area = Window(top, left, rows, cols)
        start = annotation.text(f"{_IMAGE}/productFirstLineUtcTime")
        place = bands.georeference or _control_points(annotation, start, area, top)
        nodata = 0 if header["productType"] == "GRD" else None
        vignette = f"{header['swath']}-{annotation.get('adsHeader/imageNumber')}"
        part = vignette if header["mode"] == "WV" else ""
        return [scene(part, replace(bands, nodata=nodata, georeference=place), area)]

    lines, scenes = _span(annotation), []
    burst_size = (len(bursts) * lines, annotation.integer("swathTiming/samplesPerBurst"))
    if burst_size != _swath_size(annotation):
        raise annotation.source.error(f"damaged: its bursts do not fill its swath. {RESTORE}")
    for index, burst in enumerate(bursts):
        first, end = max(index * lines, top), min((index + 1) * lines, top + rows)
        if first >= end:
            continue
        area, row = Window(first, left, end - first, cols), first - index * lines
        piece = replace(
            bands,
            shape=(bands.shape[0], area.rows, cols),
            read=moved(bands.read, first - top, 0),
            valid=moved(_valid_samples(burst, lines), row, left),
            georeference=_control_points(annotation, burst.text("azimuthTime"), area, row),
        )
        phase = moved(burst_phase(annotation, burst), row, left)
        scenes.append(scene(f"{header['swath']}-burst{index + 1}", piece, area, phase))
    return scenes


def _annotation_beside(file: Source, is_crop: bool) -> Node | None:
    """The annotation of the same name; for a crop, the only one in its folder."""
    names = [f"{file.stem}.xml", f"../annotation/{file.stem}.xml"]
    if is_crop:
        found = [
            name for name in file.neighbours() if name.startswith("s1") and name.endswith(".xml")
        ]
        names += found if len(found) == 1 else []
    candidates = (file.sibling(name) for name in names)
    return next((read_xml(c) for c in candidates if c.exists() and b"<adsHeader>" in c.head), None)


def from_tiff(raster: Raster, options: ReadOptions) -> list[Scene]:
    """A measurement file on its own. Empty unless its place in a swath is known."""
    file, origin = raster.source, options.crop_origin
    if not (origin or re.fullmatch(r"s1.*|(iw|ew|s)\d?-[hv]{2}", file.stem, re.IGNORECASE)):
        return []
    annotation, bands = _annotation_beside(file, origin is not None), raster.bands()
    if origin is None:
        if annotation and bands.shape == (1, *_swath_size(annotation)) and bands.dtype.kind in "cu":
            if tables.is_co_polarised(annotation):
                bands = tables.without_border(bands, bands, annotation)
            return _scenes(file, bands, annotation, options)
        return []
    if annotation is None:
        raise file.error("crop_origin needs exactly one Sentinel-1 annotation beside the file.")
    if any(np.add(origin, bands.shape[1:]) > _swath_size(annotation)):
        raise file.error(f"at crop_origin {origin} it overruns the swath of {annotation.source}.")
    return _scenes(file, bands, annotation, options, origin)


def _check_md5(checksums: Sequence[tuple[Source, str]]) -> None:
    for file, expected in (pair for pair in checksums if pair[1]):
        digest = hashlib.md5(usedforsecurity=False)
        with file.open() as content:
            while block := content.read(2**23):
                digest.update(block)
        if digest.hexdigest() != expected.lower():
            raise file.error(f"fails the MD5 checksum in manifest.safe. {RESTORE}")


def _measurements(manifest: Source) -> tuple[list[tuple[Source, str]], list[str]]:
    """Each image that is present with its MD5 sum, and the names of those that are absent."""
    present, absent = [], []
    for stream in read_xml(manifest).all("dataObjectSection/dataObject/byteStream"):
        path = next((link.get("@href") for link in stream.all("fileLocation")), "")
        folder, name = posixpath.split(posixpath.normpath(path))
        if folder != "measurement" or not name.lower().endswith((".tiff", ".tif")):
            continue
        # AWS's bucket keeps only the swath and polarisation of each name, and recompresses.
        short = re.sub(r"^s1\w-(\w+)-\w+-([hv]{2})-.*", r"\1-\2.tiff", name)
        if (file := manifest.sibling(f"measurement/{name}")).exists():
            present.append((file, stream.get("checksum")))
        elif (file := manifest.sibling(f"measurement/{short}")).exists():
            present.append((file, ""))
        else:
            absent.append(name)  # people download only the swaths they need
    return present, absent


def open_scenes(source: Source, options: ReadOptions) -> list[Scene]:
    """A scene for each burst or image of the product that a manifest describes."""
    present, absent = _measurements(source)
    if not present:
        raise source.error(
            "its measurement folder holds no SLC or GRD image. Download it again."
            if absent
            else "lists no SLC or GRD image. SARForge does not read Sentinel-1's RAW, OCN or ETAD."
        )
    images = []
    for file, _ in present:
        annotation = read_xml(source.sibling(f"annotation/{file.stem}.xml"))
        bands = open_tiff(file).bands()
        if bands.shape != (1, *_swath_size(annotation)):
            raise file.error(f"its size differs from the one in its annotation. {RESTORE}")
        images.append((file, bands, annotation))
    co_polarised = next((bands for _, bands, of in images if tables.is_co_polarised(of)), None)
    layers: dict[str, list[Scene]] = {}
    for file, bands, annotation in images:
        with annotation.source.parsing():
            if co_polarised:
                bands = tables.without_border(bands, co_polarised, annotation)
            for scene in _scenes(file, bands, annotation, options):
                layers.setdefault(scene.part, []).append(scene)
    notes = (f"Listed in the manifest but absent: {', '.join(absent)}.",) if absent else ()
    verify = cache(partial(_check_md5, present))
    in_order = sorted(layers, key=lambda part: (part.partition("-")[0], len(part), part))
    stacked = (channels.stack(source, layers[part], options) for part in in_order)
    return [replace(scene, notes=scene.notes + notes, verify=verify) for scene in stacked]

"""Sentinel-1 level 1 in SAFE: a scene for each TOPS burst, and one for a GRD or stripmap image."""

import hashlib
import posixpath
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np
from rasterio.crs import CRS

from sarforge import storage
from sarforge.io.containers.bands import Bands
from sarforge.io.containers.gdal import Raster, open_tiff
from sarforge.io.containers.markup import Node, read_xml
from sarforge.io.containers.source import RESTORE, Source
from sarforge.io.image import Georeference, Window
from sarforge.io.missions.tops import burst_phase, seconds_between
from sarforge.io.options import ReadOptions
from sarforge.io.pixels import channels
from sarforge.io.pixels.interpret import make_scene
from sarforge.io.polarisation import standard_name
from sarforge.io.scene import Scene

Field = Callable[[Window], np.ndarray]
_IMAGE = "imageAnnotation/imageInformation"


def _moved(field: Field, row: int, col: int) -> Field:
    """`field`, seen from an image that starts at its (row, col)."""
    return lambda window: field(window._replace(row=window.row + row, col=window.col + col))


def _calibration(file: Source) -> Field:
    """1/A over a window of the swath, where σ⁰ = |DN|²/A² and A is bilinear in its table."""

    @cache
    def table() -> tuple[np.ndarray, list[tuple[np.ndarray, np.ndarray]]]:
        vectors = read_xml(file).all("calibrationVectorList/calibrationVector")
        lines = np.array([vector.number("line") for vector in vectors])
        return lines, [(v.numbers("pixel"), v.numbers("sigmaNought")) for v in vectors]

    def factor(window: Window) -> np.ndarray:
        lines, vectors = table()
        rows, cols = (np.arange(part.start, part.stop) for part in window.slices)
        with file.parsing():
            gains = np.array([np.interp(cols, *vector) for vector in vectors], np.float32)
            position = np.interp(rows, lines, np.arange(len(lines)))
        above = position.astype(int)
        below, share = np.minimum(above + 1, len(lines) - 1), (position - above)[:, None]
        return np.asarray(1 / (gains[above] + (gains[below] - gains[above]) * share.astype("f4")))

    return factor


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
    line_s = annotation.number(f"{_IMAGE}/azimuthTimeInterval")
    points = annotation.all("geolocationGrid/geolocationGridPointList/geolocationGridPoint")
    gcps = tuple(
        (
            seconds_between(start, point.text("azimuthTime")) / line_s - row,
            point.number("pixel") - area.col,
            point.number("longitude"),
            point.number("latitude"),
            point.number("height"),
        )
        for point in points
        if area.row - row <= point.number("line") <= area.row - row + _span(annotation)
    )
    return Georeference(CRS.from_epsg(4326).to_wkt(), gcps=gcps) if gcps else None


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
    table = annotation.source.sibling(f"calibration/calibration-{annotation.source.name}")
    calibration = _calibration(table) if table.exists() else None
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
            range_axis="cols",
            tops_phase=phase,
            calibration=calibration and _moved(calibration, area.row, area.col),
            metadata=header,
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
            read=_moved(bands.read, first - top, 0),
            valid=_moved(_valid_samples(burst, lines), row, left),
            georeference=_control_points(annotation, burst.text("azimuthTime"), area, row),
        )
        phase = _moved(burst_phase(annotation, burst), row, left)
        scenes.append(scene(f"{header['swath']}-burst{index + 1}", piece, area, phase))
    return scenes


def _annotation_beside(file: Source, is_crop: bool) -> Node | None:
    """The annotation of the same name; for a crop, the only one in its folder."""
    stem = posixpath.splitext(file.name)[0]
    names = [f"{stem}.xml", f"../annotation/{stem}.xml"]
    if is_crop:
        listed = storage.list_names(file.sibling(".").uri)
        found = [name for name in listed if name.startswith("s1") and name.endswith(".xml")]
        names += found if len(found) == 1 else []
    candidates = (file.sibling(name) for name in names)
    return next((read_xml(c) for c in candidates if c.exists() and b"<adsHeader>" in c.head), None)


def from_tiff(raster: Raster, options: ReadOptions) -> list[Scene]:
    """A measurement file on its own. Empty unless its place in a swath is known."""
    file, origin = raster.source, options.crop_origin
    if not (origin or file.name.lower().startswith("s1")):
        return []
    annotation, bands = _annotation_beside(file, origin is not None), raster.bands()
    if origin is None:
        if annotation and bands.shape == (1, *_swath_size(annotation)) and bands.dtype.kind in "cu":
            return _scenes(file, bands, annotation, options)
        return []
    if annotation is None:
        raise file.error("crop_origin needs exactly one Sentinel-1 annotation beside the file.")
    if any(np.add(origin, bands.shape[1:]) > _swath_size(annotation)):
        raise file.error(f"at crop_origin {origin} it overruns the swath of {annotation.source}.")
    return _scenes(file, bands, annotation, options, origin)


def _check_md5(checksums: Sequence[tuple[Source, str]]) -> None:
    for file, expected in checksums:
        digest = hashlib.md5(usedforsecurity=False)
        with file.open() as content:
            while block := content.read(2**23):
                digest.update(block)
        if expected and digest.hexdigest() != expected.lower():
            raise file.error(f"fails the MD5 checksum in manifest.safe. {RESTORE}")


def open_scenes(source: Source, options: ReadOptions) -> list[Scene]:
    layers: dict[str, list[Scene]] = {}
    checksums, absent = [], []
    for stream in read_xml(source).all("dataObjectSection/dataObject/byteStream"):
        path = next((link.get("@href") for link in stream.all("fileLocation")), "")
        folder, name = posixpath.split(posixpath.normpath(path))
        stem, extension = posixpath.splitext(name)
        if folder != "measurement" or extension.lower() not in (".tiff", ".tif"):
            continue
        if not (file := source.sibling(f"measurement/{name}")).exists():
            absent.append(name)  # people download only the swaths they need
            continue
        annotation = read_xml(source.sibling(f"annotation/{stem}.xml"))
        bands = open_tiff(file).bands()
        if bands.shape != (1, *_swath_size(annotation)):
            raise file.error(f"its size differs from the one in its annotation. {RESTORE}")
        with annotation.source.parsing():
            for scene in _scenes(file, bands, annotation, options):
                layers.setdefault(scene.part, []).append(scene)
        checksums.append((file, stream.get("checksum")))
    if not layers:
        raise source.error("its measurement folder holds no SLC or GRD image. Download it again.")
    notes = (f"Listed in the manifest but absent: {', '.join(absent)}.",) if absent else ()
    verify = cache(partial(_check_md5, checksums))
    in_order = sorted(layers, key=lambda part: (part.partition("-")[0], len(part), part))
    stacked = (channels.stack(source, layers[part], options) for part in in_order)
    return [replace(scene, notes=scene.notes + notes, verify=verify) for scene in stacked]

"""Sentinel-1's radiometry: tables of gain and thermal noise, and the noise at a GRD's border."""

import re
from functools import cache

import numpy as np

from sarforge.io.containers.bands import Bands
from sarforge.io.containers.markup import MAX_XML_BYTES, Node, read_xml
from sarforge.io.containers.source import RESTORE, Source
from sarforge.io.image import Window
from sarforge.io.pixels.tables import Field, along_cols, between_rows

# From ESA's note on masking "no-value" pixels, for the processor's versions that need it.
_OLD_NOISE_SCALES = {"IW": 75088.7, "EW": 56065.87}
_CLEAN_BORDER_VERSION = 2.9
_BORDER_PIXELS = 2000
_BORDER_AMPLITUDE = 30
_RUN, _BRIGHT_IN_RUN = 16, 12
_BORDER_LINES = 512


def _table_file(annotation: Node, name: str) -> Source:
    return annotation.source.sibling(f"calibration/{name}-{annotation.source.name}")


def _processor_version(annotation: Node) -> float | None:
    if not (manifest := annotation.source.sibling("../manifest.safe")).exists():
        return None
    found = re.search(rb'"Sentinel-1 IPF"\s+version="(\d+\.\d+)', manifest.content(MAX_XML_BYTES))
    return float(found[1]) if found else None


def _bilinear(file: Source, vectors: list[Node], name: str) -> Field:
    """Each vector gives `name` at some pixels of one line."""
    pairs = [(vector.numbers("pixel"), vector.numbers(name)) for vector in vectors]
    if not pairs or any(len(pixels) != len(values) for pixels, values in pairs):
        raise file.error(f"damaged: its {name} vectors are missing or incomplete. {RESTORE}")
    lines = np.array([vector.number("line") for vector in vectors])
    return between_rows(lines, [along_cols(*pair) for pair in pairs])


def calibration(annotation: Node) -> Field | None:
    """1/A over a window of the swath, where σ⁰ = |DN|²/A²."""
    file = _table_file(annotation, "calibration")

    @cache
    def gain() -> Field:
        return _bilinear(file, read_xml(file).all(".//calibrationVector"), "sigmaNought")

    return (lambda window: 1 / gain()(window)) if file.exists() else None


def _old_noise_scale(annotation: Node) -> float:
    """Until version 2.5 of the processor, the noise table was not in the units of |DN|²."""
    version, mode = _processor_version(annotation), annotation.text("adsHeader/mode")
    if version is None or version > 2.5 or mode not in _OLD_NOISE_SCALES:
        return 1
    gain = read_xml(_table_file(annotation, "calibration")).number(".//calibrationVector/dn")
    return _OLD_NOISE_SCALES[mode] * gain ** (1 if version < 2.34 else 2)


def thermal_noise(annotation: Node) -> Field | None:
    """Noise power in |DN|²: a profile in range, times one in azimuth for each block since 2018."""
    file = _table_file(annotation, "noise")

    @cache
    def table() -> tuple[Field, float, list[tuple[list[int], np.ndarray, np.ndarray]]]:
        root = read_xml(file)
        if vectors := root.all(".//noiseVector"):
            return _bilinear(file, vectors, "noiseLut"), _old_noise_scale(annotation), []
        edges = ("firstAzimuthLine", "lastAzimuthLine", "firstRangeSample", "lastRangeSample")
        blocks = [
            ([*map(block.integer, edges)], block.numbers("line"), block.numbers("noiseAzimuthLut"))
            for block in root.all(".//noiseAzimuthVector")
            if block.get("noiseAzimuthLut")
        ]
        return _bilinear(file, root.all(".//noiseRangeVector"), "noiseRangeLut"), 1, blocks

    def noise(window: Window) -> np.ndarray:
        in_range, scale, blocks = table()
        power = np.maximum(in_range(window), 0) * np.float32(scale)
        rows, cols = (np.arange(part.start, part.stop) for part in window.slices)
        with file.parsing():
            for (top, bottom, left, right), lines, factors in blocks:
                down, across = (rows >= top) & (rows <= bottom), (cols >= left) & (cols <= right)
                power[np.ix_(down, across)] *= np.interp(rows[down], lines, factors)[:, None]
        return np.asarray(power)

    return noise if file.exists() else None


def is_co_polarised(annotation: Node) -> bool:
    """Whether the annotated image is HH or VV."""
    return annotation.get("adsHeader/polarisation") in ("HH", "VV")


def _border_widths(lines: np.ndarray) -> np.ndarray:
    """For (lines, pixels) that run inwards from an edge: where each line's image begins."""
    bright = lines >= _BORDER_AMPLITUDE
    counts = np.pad(bright, ((0, 0), (1, _RUN - 1)), "edge").cumsum(axis=1, dtype=np.int16)
    begins = bright & (counts[:, _RUN:] - counts[:, :-_RUN] >= _BRIGHT_IN_RUN)
    return np.where(begins.any(axis=1), begins.argmax(axis=1), lines.shape[1])


def without_border(bands: Bands, co_polarised: Bands, annotation: Node) -> Bands:
    """A GRD made before March 2018 has a rim of faint values, where later ones have zeros.

    It is the run of dark co-polarised pixels that reaches an edge, so a lake inland is kept.
    """
    if annotation.text("adsHeader/productType") != "GRD":
        return bands
    if (_processor_version(annotation) or _CLEAN_BORDER_VERSION) >= _CLEAN_BORDER_VERSION:
        return bands
    size = bands.shape[1:]
    depths = [max(1, min(_BORDER_PIXELS, side // 4)) for side in size]

    @cache
    def widths(axis: int, is_far: bool, block: int) -> np.ndarray:
        """From one end of `axis`, for one block of the lines that run along it."""
        start, extent = [block * _BORDER_LINES] * 2, [depths[axis]] * 2
        start[axis] = is_far * (size[axis] - depths[axis])
        extent[1 - axis] = min(_BORDER_LINES, size[1 - axis] - block * _BORDER_LINES)
        lines = np.moveaxis(co_polarised.read(Window(*start, *extent))[0], axis, 1)
        return _border_widths(lines[:, ::-1] if is_far else lines)

    def valid(window: Window) -> np.ndarray:
        indices = [np.arange(part.start, part.stop) for part in window.slices]
        inside = np.ones(window[2:], bool)
        for axis, is_far in ((0, False), (0, True), (1, False), (1, True)):
            distance = size[axis] - 1 - indices[axis] if is_far else indices[axis]
            if inside.size and distance.min() < depths[axis]:
                lines = indices[1 - axis]
                blocks = range(lines[0] // _BORDER_LINES, lines[-1] // _BORDER_LINES + 1)
                known = np.concatenate([widths(axis, is_far, block) for block in blocks])
                width = known[lines - blocks[0] * _BORDER_LINES]
                inside &= np.moveaxis(distance >= width[:, None], 1, axis)
        return inside

    return bands.masked(valid).noting("The noise at the border of this early GRD is masked.")

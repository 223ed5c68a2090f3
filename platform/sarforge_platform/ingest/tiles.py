"""Cutting an area of a scene into samples."""

from dataclasses import dataclass, field, replace

import numpy as np

from sarforge.data.fingerprint import fingerprint
from sarforge.data.shards.sample import UNLABELLED, Sample
from sarforge.errors import DataError
from sarforge.io.image import SarImage, Window
from sarforge.io.labels import open_label
from sarforge.io.scene import Scene
from sarforge.signal.condition import condition
from sarforge.signal.leak import leak_by_axis
from sarforge_platform.ingest.classes import Classes
from sarforge_platform.ingest.grid import Grid
from sarforge_platform.ingest.options import IngestOptions
from sarforge_platform.ingest.survey import SceneInfo
from sarforge_platform.ingest.tally import Tally

BORDER_RUN = 16
"""This many zeros in a line from a tile's edge are nodata. Fewer are dark pixels."""
MAX_AMPLITUDE = 1e18
"""Anything larger is an undeclared fill value, such as −3.4e38."""
LARGE_SCENE_TILES = 256
"""Beyond this, tiles get no fingerprints of their own, and one in four has its leak measured."""


@dataclass
class Cut:
    samples: list[Sample] = field(default_factory=list)
    tally: Tally = field(default_factory=Tally)
    fingerprints: bytes = b""


def _zero_border(zero: np.ndarray) -> np.ndarray:
    border = np.zeros_like(zero)
    if np.count_nonzero(zero) < BORDER_RUN:
        return border
    for turns in range(4):
        lines, found = np.rot90(zero, turns), np.rot90(border, turns)
        if (long := lines[:, :BORDER_RUN].all(axis=1)).any():
            found[long] |= np.logical_and.accumulate(lines[long], axis=1)
    return border


def _measured(image: SarImage) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Pixels and their amplitude, both zero at nodata, and the validity unless all is valid."""
    if image.is_complex and (image.valid is None or image.valid.all()):
        pixels = np.ascontiguousarray(image.data, np.complex64)
        amplitude = np.abs(pixels)
        if amplitude.min() > 0 and amplitude.max() <= MAX_AMPLITUDE:  # a NaN fails both
            return pixels, amplitude, None
    with np.errstate(over="ignore"):
        pixels = image.linear()
        amplitude = np.abs(pixels)
    peak = amplitude.max(axis=0)
    valid = image.validity() & (peak <= MAX_AMPLITUDE) & ~_zero_border(peak == 0)
    if valid.all():
        return pixels, amplitude, None
    return np.where(valid, pixels, 0), np.where(valid, amplitude, 0), valid


def _is_constant(values: np.ndarray) -> bool:
    """Of (channels, pixels)."""
    return bool((values == values[:, :1]).all())


def _is_empty(amplitude: np.ndarray, valid: np.ndarray | None, min_valid: float) -> bool:
    if valid is not None and valid.mean() < min_valid:
        return True
    return _is_constant(
        amplitude.reshape(len(amplitude), -1) if valid is None else amplitude[:, valid]
    )


def _read_labels(
    info: SceneInfo, area: Window, options: IngestOptions, classes: Classes | None
) -> dict[str, np.ndarray]:
    labels = {}
    if info.product.mask and classes:
        mask = open_label(info.product.mask, info.shape).mask(classes.legend, area)
        labels["mask"] = classes.renumber(mask)
    if info.product.height:
        height = open_label(info.product.height, info.shape)
        labels["height"] = height.height(area, options.height_nodata)
    return labels


def _with_labels(sample: Sample, labels: dict[str, np.ndarray]) -> Sample:
    """Labels count at valid pixels only. A sample that is left with none is unlabelled."""
    valid = True if sample.valid is None else sample.valid
    mask = np.where(valid, labels["mask"], UNLABELLED) if "mask" in labels else None
    height = np.where(valid, labels["height"], np.nan) if "height" in labels else None
    has_class = mask is not None and (mask != UNLABELLED).any()
    has_height = height is not None and np.isfinite(height).any()
    return replace(sample, mask=mask, height=height) if has_class or has_height else sample


def cut(
    scene: Scene, info: SceneInfo, grid: Grid, options: IngestOptions, classes: Classes | None
) -> Cut:
    """The tiles of `grid` that are not empty, with azimuth down their rows."""
    if tuple(scene.shape) != info.shape:
        raise DataError("changed while it was being ingested. Ingest it again.")
    area, tiles, result = grid.area, len(info.grid(options)), Cut()
    whole = scene.read(area)
    labels = _read_labels(info, area, options, classes)
    stem = "-".join([info.key, *info.layers])

    def orient(array: np.ndarray) -> np.ndarray:
        return array.swapaxes(-1, -2) if scene.transposed else array

    for window in grid:
        rows, cols = window._replace(row=window.row - area.row, col=window.col - area.col).slices
        data = whole.data[:, rows, cols]
        if _is_constant(data[:, 0]) and _is_constant(data.reshape(len(data), -1)):
            result.tally.empty_tiles += 1
            continue
        if scene.kind == "complex" and info.kind == "amplitude":
            data = np.abs(data)
        valid = None if whole.valid is None else orient(whole.valid[rows, cols])
        kind = info.kind if scene.kind == "complex" else scene.kind
        pixels, amplitude, valid = _measured(SarImage(orient(data), kind, valid=valid))
        if _is_empty(amplitude, valid, options.min_valid):
            result.tally.empty_tiles += 1
            continue
        if 1 < tiles <= LARGE_SCENE_TILES:
            result.fingerprints += fingerprint(SarImage(amplitude[:1]))
        if info.kind == "complex":
            stored = pixels
            if options.condition:
                ramp = scene.tops_phase(window) if scene.tops_phase else None
                ramp = None if ramp is None else orient(np.broadcast_to(ramp, data.shape[1:]))
                pixels = condition(pixels, ramp)
            every = 1 if tiles <= LARGE_SCENE_TILES else 4
            if (window.row // grid.rows.step + window.col // grid.cols.step) % every == 0:
                result.tally.count_leaks(leak_by_axis(stored) + leak_by_axis(pixels), every)
        sample = Sample(
            id=f"{stem}-{window.row}-{window.col}",
            sensor=info.sensor,
            scene=info.name,
            row=window.row,
            col=window.col,
            pixels=pixels,
            is_chip=tiles == 1,
            polarisations=scene.polarisations,
            valid=valid,
            class_name=info.class_name if tiles == 1 else None,
        )
        sample = _with_labels(sample, {n: orient(a[rows, cols]) for n, a in labels.items()})
        result.tally.count(sample, amplitude)
        result.samples.append(sample)
    return result

"""Cutting an area of a scene into samples."""

from dataclasses import dataclass, field

import numpy as np

from sarforge.data.channels import order_as_in, pick_scene_channels
from sarforge.data.fingerprint import fingerprint
from sarforge.data.preprocess import measure, oriented, tops_phase_of
from sarforge.data.shards.sample import UNLABELLED, Sample
from sarforge.data.tiling import Grid
from sarforge.errors import DataError
from sarforge.io.image import SarImage, Window
from sarforge.io.pixels.grey import in_grey
from sarforge.io.scene import Scene
from sarforge.signal.condition import condition
from sarforge.signal.leak import leak_by_axis
from sarforge_platform.ingest.classes import Classes
from sarforge_platform.ingest.options import IngestOptions
from sarforge_platform.ingest.statistics import Tally
from sarforge_platform.ingest.survey import SceneInfo

LARGE_SCENE_TILES = 256
"""Beyond this, tiles get no fingerprints of their own, and one in four has its leak measured."""


@dataclass
class Cut:
    """The samples of one area, with their statistics and fingerprints."""

    samples: list[Sample] = field(default_factory=list)
    tally: Tally = field(default_factory=Tally)
    fingerprints: bytes = b""


def _is_empty(amplitude: np.ndarray, valid: np.ndarray, min_valid: float) -> bool:
    if valid.mean() < min_valid:
        return True
    values = amplitude.reshape(len(amplitude), -1) if valid.all() else amplitude[:, valid]
    return bool((values == values[:, :1]).all())


def _read_labels(
    scene: Scene, info: SceneInfo, area: Window, options: IngestOptions, classes: Classes | None
) -> dict[str, np.ndarray]:
    labels = {}
    if info.product.mask and classes:
        mask = options.open_label(info.product, "mask", scene)
        labels["mask"] = classes.renumber(mask.mask(classes.legend, area))
    if info.product.height:
        height = options.open_label(info.product, "height", scene)
        labels["height"] = height.height(area, options.height_nodata)
    return labels


def _is_labelled(labels: dict[str, np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    known = np.zeros(shape, bool)
    for name, layer in labels.items():
        known |= layer != UNLABELLED if name == "mask" else np.isfinite(layer)
    return known


def cut(
    scene: Scene, info: SceneInfo, grid: Grid, options: IngestOptions, classes: Classes | None
) -> Cut:
    """The tiles of `grid`, oriented. One that is empty is left out, unless it holds a label."""
    if tuple(scene.shape) != info.shape:
        raise DataError("changed while it was being ingested. Ingest it again.")
    if order := order_as_in([info.polarisations], scene.polarisations):
        scene = pick_scene_channels(scene, order)
    area, every_tile, result = grid.area, info.grid(options), Cut()
    image, is_large = scene.read(area), len(every_tile) > LARGE_SCENE_TILES
    whole = measure(in_grey(image) if info.is_tinted else image, conditioned=False)
    area_labels = _read_labels(scene, info, area, options, classes)
    stem, step = "-".join([info.key, *info.layers]), options.tile - options.overlap

    def turned(area: tuple[slice, slice]) -> tuple[slice, slice]:
        return (area[1], area[0]) if scene.transposed else area

    for window in grid:
        inside = window._replace(row=window.row - area.row, col=window.col - area.col).slices
        pixels, valid = whole.pixels[:, *turned(inside)], whole.valid[turned(inside)]
        amplitude, own = np.abs(pixels), turned(every_tile.own_part(window))
        labels = {name: oriented(layer[inside], scene) for name, layer in area_labels.items()}
        is_labelled = _is_labelled(labels, valid.shape)
        result.tally.labels_at_nodata += int((is_labelled & ~valid)[own].sum())
        if not (is_labelled & valid).any():
            labels = {}
            if _is_empty(amplitude, valid, options.min_valid):
                result.tally.empty_tiles += 1
                continue
        if len(every_tile) > 1 and not is_large:
            result.fingerprints += fingerprint(SarImage(amplitude[:1]))
        if info.kind == "complex":
            stored = pixels
            pixels = (
                condition(pixels, tops_phase_of(scene, window)) if options.condition else pixels
            )
            every = 4 if is_large else 1
            if (window.row // step + window.col // step) % every == 0:
                result.tally.count_leaks(leak_by_axis(stored) + leak_by_axis(pixels), every)
        sample = Sample(
            id=f"{stem}-{window.row}-{window.col}",
            sensor=info.sensor,
            scene=info.name,
            row=window.row,
            col=window.col,
            pixels=pixels if info.kind == "complex" else amplitude,
            is_chip=len(every_tile) == 1,
            polarisations=scene.polarisations,
            valid=None if valid.all() else valid,
            mask=np.where(valid, labels["mask"], UNLABELLED) if "mask" in labels else None,
            height=np.where(valid, labels["height"], np.nan) if "height" in labels else None,
            class_name=info.class_name if info.is_small(options) else None,
        )
        result.tally.count(sample, amplitude, own, info.range_axis)
        result.samples.append(sample)
    result.tally.count_geometry(info)
    return result

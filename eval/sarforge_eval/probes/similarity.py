"""Similarity search: the places in a scene that are like one point, or like a chip."""

import io
from collections import Counter
from typing import Annotated, Self

import numpy as np
import torch
import torch.nn.functional as F
from pydantic import Field, NonNegativeInt, PositiveInt, model_validator
from scipy.ndimage import maximum_filter, uniform_filter
from torch import Tensor

from sarforge import storage
from sarforge.errors import DataError
from sarforge.inference.features import STRIDE
from sarforge.io import open_scenes
from sarforge.io.image import SarImage, Window
from sarforge.io.products import log_notes
from sarforge.models.frozen import FrozenModel
from sarforge_eval import pictures
from sarforge_eval.audit import audit, gather_evidence, sensor_names
from sarforge_eval.cache import Cache
from sarforge_eval.datasets.source import DataOptions, Listed, centre_of, read_image
from sarforge_eval.probes.dense.features import dense_features
from sarforge_eval.results import Outcome, Result

MAX_PIXELS = 2048**2
_MARK_RGB = (255, 70, 70)


class Config(DataOptions):
    """What is looked for, and where."""

    point: Annotated[tuple[NonNegativeInt, NonNegativeInt], Listed] | None = None
    """Row and column in the file. With no point and no chip, the brightest place."""
    chip: str | None = None
    """An image with the thing to look for at its centre."""
    window: (
        Annotated[tuple[NonNegativeInt, NonNegativeInt, PositiveInt, PositiveInt], Listed] | None
    ) = None
    """First row, first column, rows and columns of the part of the scene to search."""
    size: int = Field(16, ge=STRIDE, le=256)
    """Side in pixels of the places that are compared."""
    matches: PositiveInt = 10

    @model_validator(mode="after")
    def _one_query(self) -> Self:
        if self.point and self.chip:
            raise ValueError("Give a point or a chip, not both.")
        return self


def _place_features(model: FrozenModel, image: SarImage, level: float, size: int) -> Tensor:
    """(features, rows / 4, cols / 4) in the file's axis order, each the mean over a place."""
    cells = size // STRIDE | 1
    maps = dense_features(model, image, level).permute(2, 0, 1).float()
    maps = F.avg_pool2d(maps, cells, 1, cells // 2, count_include_pad=False)
    return maps.transpose(1, 2) if image.transposed else maps


def _search_window(shape: tuple[int, ...], config: Config) -> Window:
    window, name = Window(*config.window or (0, 0, *shape[1:])), storage.redact(config.data)
    if window.row + window.rows > shape[1] or window.col + window.cols > shape[2]:
        raise DataError(f"{name}: the window is not inside its {shape[1]}×{shape[2]} pixels.")
    if window.rows * window.cols > MAX_PIXELS:
        raise DataError(
            f"{name}: over the limit of {MAX_PIXELS:,} pixels for one search. "
            "Choose a part with --window ROW,COL,ROWS,COLS."
        )
    if config.point and not all(
        part.start <= at < part.stop for at, part in zip(config.point, window.slices, strict=True)
    ):
        raise DataError(f"{name}: the point {config.point} is outside the searched {window}.")
    return window


def run(model: FrozenModel, config: Config, cache: Cache) -> Outcome:
    """Compare every place in the search window with the query."""
    scene, *others = open_scenes(config.data, config.read)
    if others:
        raise DataError(f"{scene.source}: holds several scenes. Add read.part={scene.part}.")
    window = _search_window(scene.shape, config)
    image = scene.read(window)
    valid = image.validity()[::STRIDE, ::STRIDE]
    chip = read_image(config.chip, config.read) if config.chip else None
    images = [image, chip] if chip else [image]
    log_notes(Counter(note for each in images for note in each.notes))
    # A chip cut from this sensor's scenes keeps its brightness only under the scene's level.
    levels = [level.value for level in model.levels(images, config.level)]
    level = levels[0]
    if not valid.any():
        raise DataError(f"{storage.redact(config.data)}: the searched part is all nodata.")
    maps = _place_features(model, image, level, config.size)
    inside = maps[:, torch.from_numpy(valid.copy())]
    mean, spread = inside.mean(1), inside.std(1, correction=0)
    spread += 0.01 * spread.mean() + 1e-12
    places = F.normalize((maps.permute(1, 2, 0) - mean) / spread, dim=2)

    point = None
    if chip:
        of_chip = _place_features(model, chip, levels[1], config.size)
        if len(of_chip) != len(maps):
            raise DataError(f"{chip.source}: has other polarisations than the scene.")
        centre = of_chip[:, of_chip.shape[1] // 2, of_chip.shape[2] // 2]
        query = F.normalize((centre - mean) / spread, dim=0)
    else:
        point = _brightest(image, config.size)
        if config.point:
            point = (config.point[0] - window.row, config.point[1] - window.col)
        query = places[point[0] // STRIDE, point[1] // STRIDE]
    similarity = np.where(valid, (places @ query).numpy(), np.nan)
    peaks = _peaks(similarity, config)

    def full_size(grid: np.ndarray) -> np.ndarray:
        return grid.repeat(STRIDE, 0).repeat(STRIDE, 1)[: window.rows, : window.cols]

    title = "scene, query marked" if point else "scene"
    shown = {
        title: _marked(pictures.grey(image.intensity()), [point] if point else [], config.size),
        "similarity, best matches marked": _marked(
            pictures.shaded(full_size(similarity), -0.3, 1), peaks, config.size
        ),
        "features as colours": full_size(_colour_map(places) * valid[..., None]),
    }
    panels, files = pictures.as_panels([shown])
    np.save(saved := io.BytesIO(), full_size(similarity).astype(np.float32))
    evidence = gather_evidence([], [centre_of(scene)])
    result = Result(
        protocol="chip" if config.chip else "point",
        audit=audit(model, evidence, sensor_names(config.sensor, config.data)),
        results=[
            {
                "features": "model",
                "row": window.row + row,
                "col": window.col + col,
                "similarity": float(similarity[row // STRIDE, col // STRIDE]),
            }
            for row, col in peaks
        ],
        details={"point": [window.row + point[0], window.col + point[1]]} if point else {},
        panels=panels,
    )
    return Outcome(result, {**files, "similarity.npy": saved.getvalue()})


def _brightest(image: SarImage, size: int) -> tuple[int, int]:
    smooth = uniform_filter(np.sqrt(image.amplitude()).mean(0), size, mode="constant")
    return divmod(int(smooth.argmax()), smooth.shape[1])


def _peaks(similarity: np.ndarray, config: Config) -> list[tuple[int, int]]:
    """Pixel positions of the best local maxima, about a place apart at least."""
    known = np.nan_to_num(similarity, nan=-2)
    is_peak = (known == maximum_filter(known, 2 * (config.size // STRIDE) + 1)) & (known > -2)
    cells = np.argwhere(is_peak)[np.argsort(-known[is_peak], kind="stable")[: config.matches]]
    return [(row, col) for row, col in (STRIDE * cells).tolist()]


def _colour_map(places: Tensor) -> np.ndarray:
    """The first three principal components as red, green and blue."""
    centred = places.flatten(0, 1) - places.mean((0, 1))
    sample = centred[:: max(1, len(centred) // 4096)]
    axes = torch.linalg.eigh(sample.T @ sample).eigenvectors.flip(1)
    components = (centred @ axes[:, torch.arange(3) % axes.shape[1]]).numpy()
    low, high = np.percentile(components, [2, 98], axis=0)
    shares = np.clip((components - low) / np.maximum(high - low, 1e-12), 0, 1)
    return (255 * shares).astype(np.uint8).reshape(*places.shape[:2], 3)


def _marked(picture: np.ndarray, points: list[tuple[int, int]], size: int) -> np.ndarray:
    from PIL import Image, ImageDraw

    image, half = Image.fromarray(np.ascontiguousarray(picture)), size // 2
    for row, col in points:
        box = (col - half, row - half, col + half, row + half)
        ImageDraw.Draw(image).rectangle(box, outline=_MARK_RGB, width=2 + max(image.size) // 512)
    return np.asarray(image)

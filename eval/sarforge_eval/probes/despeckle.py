"""Despeckling, scored without ground truth, and against it where it exists."""

import logging
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
import torch
from pydantic import Field, PositiveInt

from sarforge import storage
from sarforge.core.progress import progress
from sarforge.data.levels import LevelRequest
from sarforge.data.preprocess import Measured, measure_window, oriented
from sarforge.data.tiling import centre_window, even_windows
from sarforge.errors import DataError
from sarforge.inference.features import network_input
from sarforge.inference.radiometry import gain_warning
from sarforge.io import Scene, open_scenes
from sarforge.io.folders import label_location, split_folders
from sarforge.io.image import Window
from sarforge.io.labels import open_label
from sarforge.io.products import find_labels, log_notes
from sarforge.models.frozen import FrozenModel
from sarforge.signal.filters import boxcar, lee
from sarforge.signal.level import LevelSum
from sarforge_eval import pictures
from sarforge_eval.audit import audit, gather_evidence, sensor_names
from sarforge_eval.cache import Cache
from sarforge_eval.datasets.scenes import find_images
from sarforge_eval.datasets.source import (
    DataOptions,
    Listed,
    centre_of,
)
from sarforge_eval.metrics import higher_is_better, speckle
from sarforge_eval.models import UnsuitableModelError
from sarforge_eval.results import Outcome, Result

BOXCAR_SIZES, LEE_SIZE = (3, 5, 7, 11, 15), 7
_SMALLEST_SIDE, _SHOWN_SIDE, _SHOWN = 32, 256, 2
logger = logging.getLogger(__name__)


class Config(DataOptions):
    """The settings of `eval despeckle`."""

    truth: str | None = None
    """A folder or file of true reflectivity, if it is not in reflectivity/."""
    side: int = Field(512, ge=_SMALLEST_SIDE, le=2048)
    """Scenes are cut into windows of at most this size."""
    windows: PositiveInt = 16
    """The most to score, spread evenly over the data."""
    controls: Annotated[tuple[Literal["boxcar", "lee", "speckled"], ...], Listed] = (
        "boxcar",
        "lee",
        "speckled",
    )


@dataclass(frozen=True, eq=False)
class Patch:
    """One window to score, with its true reflectivity if that is known."""

    slc: np.ndarray
    """(channels, rows, cols), oriented and conditioned; amplitude if the scene has no phase."""
    truth: np.ndarray | None
    scene: Scene
    valid: np.ndarray | None = None

    @property
    def intensity(self) -> np.ndarray:
        return np.abs(self.slc) ** 2


class Estimate(NamedTuple):
    """What a model or a filter makes of a patch."""

    reflectivity: np.ndarray
    held_out: dict[str, float]
    """`speckle.held_out_scores`; empty unless it can be made from one component of an SLC."""


def load_patches(config: Config, splits: Sequence[str] = ("test", "validation")) -> list[Patch]:
    """From the first of `splits` that the data has, or from all of it if it has no splits."""
    folders = split_folders(config.data)
    folder = next((folders[s] for s in splits if s in folders), None) if folders else config.data
    if folder is None:
        raise DataError(f"{storage.redact(config.data)}: has no {' or '.join(splits)} folder.")
    truth = label_location(folder, "reflectivity", config.truth)
    products = find_images(folder, truth)
    uris = [product.uri for product in _spread(products, config.windows)]
    truths = find_labels(products, truth, "reflectivity") if truth else {}
    if truths and (missing := [uri for uri in uris if uri not in truths]):
        raise DataError(
            f"{storage.redact(missing[0])}: has no true reflectivity, as the rest have."
        )
    places = [
        (scene, window, truths.get(uri))
        for uri in uris
        for scene in open_scenes(uri, config.read)
        for window in _windows(scene, config.side)
    ]
    log_notes(Counter(note for scene in {place[0] for place in places} for note in scene.notes))
    patches = [_read(*place) for place in _spread(places, config.windows)]
    if not (patches := [patch for patch in patches if np.mean(patch.slc != 0) > 0.5]):
        raise DataError(f"{storage.redact(folder)}: the windows read are mostly nodata.")
    return patches


def _spread(items: Sequence[Any], most: int) -> list[Any]:
    count = min(most, len(items))
    return [items[(2 * index + 1) * len(items) // (2 * count)] for index in range(count)]


def _windows(scene: Scene, side: int) -> list[Window]:
    if min(scene.shape[1:]) < _SMALLEST_SIDE:
        raise DataError(
            f"{storage.redact(scene.source)}: despeckling is scored on images of at least "
            f"{_SMALLEST_SIDE}², and this is {scene.shape[1]}×{scene.shape[2]}."
        )
    return even_windows(scene.shape[1:], side)


def _read(scene: Scene, window: Window, truth_uri: str | None) -> Patch:
    (slc, valid), truth = measure_window(scene, window), None
    if truth_uri:
        truth = oriented(
            open_label(truth_uri, scene.shape, scene.georeference).values(window), scene
        )
        if truth.shape != slc.shape or not np.isfinite(truth).all():
            raise DataError(f"{storage.redact(truth_uri)}: needs a finite band for each channel.")
    return Patch(slc, truth, scene, valid)


def patch_levels(
    model: FrozenModel, patches: Sequence[Patch], request: LevelRequest = None
) -> list[float]:
    """The levels that `sarforge despeckle` would take for these pixels."""
    totals, sensors = [LevelSum.of(p.slc) for p in patches], [p.scene.sensor for p in patches]
    return [level.value for level in model.preprocessor.levels.share(request, totals, sensors)]


def check_complex(patches: Sequence[Patch], reason: str) -> None:
    """Raise unless every patch has a phase. `reason` ends the message."""
    for patch in patches:
        if not np.iscomplexobj(patch.slc):
            name = storage.redact(patch.scene.source)
            raise DataError(f"{name}: is not a complex (SLC) image, which {reason}.")


@torch.no_grad()
def _despeckled(model: FrozenModel, patch: Patch, level: float) -> Estimate:
    network: Any = model.network
    if "reflectivity" not in network.outputs:
        raise UnsuitableModelError("This model cannot despeckle. MERLIN and multitask models can.")
    (_, rows, cols), estimates = patch.slc.shape, []
    valid = np.ones((rows, cols), bool) if patch.valid is None else patch.valid

    def estimate(view: np.ndarray) -> np.ndarray:
        padded = network_input(network, Measured(view, valid).levelled(level))
        logs = torch.cat([network.log_reflectivity(plane) for plane in padded.split(1)])
        estimates.append(logs[:, 0, :rows, :cols].cpu().double().exp().numpy() * level**2)
        return estimates[-1]

    if not network.reads_phase:
        return Estimate(estimate(np.abs(patch.slc)), {})
    check_complex([patch], "this model needs. One from a despeckle-amplitude recipe does not")
    held_out = speckle.held_out_scores(patch.slc, estimate)
    return Estimate(np.mean(estimates, axis=0), held_out)


def model_estimate(
    model: FrozenModel, patch: Patch, level: float | None = None
) -> tuple[np.ndarray, float]:
    """The reflectivity, which is the mean of the two components' estimates, and its likelihood."""
    reflectivity, held_out = _despeckled(model, patch, level or patch_levels(model, [patch])[0])
    if not held_out:
        raise UnsuitableModelError("This model reads amplitude, so it has no held-out likelihood.")
    return reflectivity, held_out["held_out_nll"]


def _filtered(
    patch: Patch, apply: Callable[[torch.Tensor, float], torch.Tensor], holds_out: bool
) -> Estimate:
    """`apply` takes intensity and its number of looks. One component is half a look."""

    def run(intensity: np.ndarray, looks: float) -> np.ndarray:
        return apply(torch.from_numpy(intensity).double()[None], looks)[0].numpy()

    looks = 1 if np.iscomplexobj(patch.slc) else speckle.speckle_looks(patch.intensity)
    scores = speckle.held_out_scores(patch.slc, lambda x: run(2 * x**2, 0.5)) if holds_out else {}
    return Estimate(run(patch.intensity, looks), scores)


def scores_of(patch: Patch, reflectivity: np.ndarray, nll: float | None) -> dict[str, float]:
    """Every score of one estimate. `nll` is its held-out likelihood, if it has one."""
    scores = {} if nll is None else {"held_out_nll": nll}
    scores["mean_gain"] = speckle.mean_gain(patch.intensity, reflectivity)
    scores |= speckle.ratio_statistics(patch.intensity, reflectivity)
    scores["looks"] = speckle.equivalent_looks(patch.intensity, reflectivity)
    return scores | ({} if patch.truth is None else speckle.fidelity(patch.truth, reflectivity))


def _row(patches: Sequence[Patch], estimates: Sequence[Estimate]) -> dict[str, float]:
    scores = [
        held_out | scores_of(patch, reflectivity, None)
        for patch, (reflectivity, held_out) in zip(patches, estimates, strict=True)
    ]
    return {name: float(np.mean([each[name] for each in scores])) for name in scores[0]}


def _best_boxcar(patches: Sequence[Patch], metric: str) -> tuple[int, list[Estimate]]:
    """The control has the advantage: its size is the best on these very windows."""

    def boxcars(size: int) -> list[Estimate]:
        holds_out = metric == "held_out_nll"
        return [_filtered(p, lambda image, _: boxcar(image, size), holds_out) for p in patches]

    def loss(size: int) -> float:
        return _row(patches, boxcars(size))[metric] * (-1 if higher_is_better(metric) else 1)

    # More blur always gives more looks, so they cannot choose a size.
    size = LEE_SIZE if metric == "looks" else min(BOXCAR_SIZES, key=loss)
    return size, boxcars(size)


def run(model: FrozenModel, config: Config, cache: Cache) -> Outcome:
    """Score the model beside the classical filters, on the same windows."""
    patches = cache.data(config, partial(load_patches, config))
    estimates: dict[str, list[Estimate]] = {"model": []}
    with progress("Despeckling", len(patches)) as update:
        for patch, level in zip(patches, patch_levels(model, patches, config.level), strict=True):
            estimates["model"].append(_despeckled(model, patch, level))
            update(len(estimates["model"]))
    details, holds_out = {"windows": len(patches)}, model.network.reads_phase
    metric = "held_out_nll" if holds_out else "looks" if patches[0].truth is None else "psnr_db"
    if "boxcar" in config.controls:
        details["boxcar_size"], estimates["boxcar"] = _best_boxcar(patches, metric)
    if "lee" in config.controls:
        estimates["lee"] = [
            _filtered(p, lambda image, looks: lee(image, LEE_SIZE, looks), holds_out)
            for p in patches
        ]
    if "speckled" in config.controls:
        estimates["speckled"] = [Estimate(patch.intensity, {}) for patch in patches]

    scores = {kind: _row(patches, each) for kind, each in estimates.items()}
    rows = [{"features": kind, **own} for kind, own in scores.items()]
    if not holds_out and (warning := gain_warning(scores["model"]["mean_gain"])):
        logger.warning("%s: %s", storage.redact(config.data), warning)
    shown = [
        _pictures(p, {k: e[i][0] for k, e in estimates.items()})
        for i, p in enumerate(patches[:_SHOWN])
    ]
    panels, files = pictures.as_panels(shown)
    centres = [centre_of(scene) for scene in dict.fromkeys(patch.scene for patch in patches)]
    result = Result(
        protocol="held-out" if holds_out else "amplitude",
        metric=metric,
        audit=audit(model, gather_evidence([], centres), sensor_names(config.sensor, config.data)),
        results=rows,
        details=details,
        panels=panels,
    )
    return Outcome(result, files)


def _pictures(patch: Patch, estimates: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    images = {"speckled": patch.intensity, "despeckled": estimates["model"]}
    images |= {name: estimates[name] for name in ("boxcar",) if name in estimates}
    images |= {} if patch.truth is None else {"truth": patch.truth}
    shown = {name: pictures.grey(image, patch.intensity) for name, image in images.items()}
    ratio = (patch.intensity / np.maximum(estimates["model"], 1e-30)).mean(0)
    shown["ratio"] = pictures.shaded(np.sqrt(ratio), 0, 2, "gray")
    middle = centre_window(patch.slc.shape, _SHOWN_SIDE).slices
    return {name: picture[middle] for name, picture in shown.items()}

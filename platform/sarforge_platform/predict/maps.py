"""`despeckle` and `predict`: GeoTIFF maps of each scene."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sarforge import storage
from sarforge.data.channels import ChannelRule
from sarforge.data.levels import Level
from sarforge.data.preprocess import Preprocessor
from sarforge.data.tiling import Maps, Tiling, blend
from sarforge.errors import ConfigError
from sarforge.inference import maps
from sarforge.inference.batches import TileFunction
from sarforge.inference.maps import BatchPredictor, Predictor
from sarforge.inference.radiometry import MeanCheck
from sarforge.io import Scene
from sarforge.io.image import Window
from sarforge.models.adapted import ChipModel
from sarforge.nets.heads.unfamiliar import MARKED_OVER, UNFAMILIAR
from sarforge.outputs.geotiff import write_maps
from sarforge_platform.predict.chips import classify_chips
from sarforge_platform.predict.job import InferenceJob, InferOptions
from sarforge_platform.predict.scenes import InferenceSummary, Unfamiliar
from sarforge_platform.predict.tiles import Results, run_over_tiles

PredictorFactory = Callable[[InferenceJob, Scene, Level], Predictor]
"""Runs on the workers, so it must be picklable. Several threads call its predictor at once."""


def network_maps(wanted: Sequence[str], job: InferenceJob, scene: Scene, level: Level) -> Predictor:
    """With `wanted` bound, the `PredictorFactory` of the job's own network."""
    predict = _in_batches(wanted, job, scene, level)
    return lambda pixels: predict([pixels])[0]


def _in_batches(
    wanted: Sequence[str], job: InferenceJob, scene: Scene, level: Level
) -> BatchPredictor:
    network = job.model().network
    return maps.batch_predictor(network, maps.outputs_for(network, scene, wanted))


def _one_by_one(
    factory: PredictorFactory, job: InferenceJob, scene: Scene, level: Level
) -> BatchPredictor:
    predict = factory(job, scene, level)
    return lambda windows: list(map(predict, windows))


@dataclass
class _UnfamiliarCount:
    marked: int = 0
    valid: int = 0

    def counting(self, blocks: Iterable[tuple[Window, Maps]]) -> Iterator[tuple[Window, Maps]]:
        for window, found in blocks:
            if UNFAMILIAR in found:
                self.marked += int(np.count_nonzero(found[UNFAMILIAR] > MARKED_OVER))
                self.valid += int(np.count_nonzero(~np.isnan(found[UNFAMILIAR])))
            yield window, found


@dataclass(frozen=True)
class _MapWork:
    """The `TileWork` that blends the tiles' maps, and writes them."""

    factory: Callable[[InferenceJob, Scene, Level], BatchPredictor]
    tiling: Tiling
    classes: Sequence[str]

    def windows(self, job: InferenceJob, scene: Scene) -> Sequence[Window]:
        return self.tiling.windows(scene.shape[1:])

    def function(self, job: InferenceJob, scene: Scene, level: Level) -> TileFunction:
        return maps.tile_maps(self.factory(job, scene, level), level.value)

    def finish(
        self, job: InferenceJob, stem: str, scene: Scene, level: Level, results: Results
    ) -> InferenceSummary:
        count, check = _UnfamiliarCount(), MeanCheck(job.model(to_compute=False).network, scene)
        blended = blend(scene.shape[1:], self.tiling, lambda _: next(results)[1])
        blocks = check.comparing(count.counting(blended))
        files = write_maps(stem, scene, blocks, self.classes, level, job.writing_threads())
        outcome = InferenceSummary(files=files, notes={check.warning: 1} if check.warning else {})
        if count.valid:
            file, share = storage.redact(f"{stem}.{UNFAMILIAR}.tif"), count.marked / count.valid
            outcome.unfamiliar.append(Unfamiliar(file=file, share=share, pixels=count.valid))
        return outcome


def _write(
    job: InferenceJob,
    sources: Sequence[storage.Uri],
    factory: Callable[[InferenceJob, Scene, Level], BatchPredictor],
    tiling: Tiling,
    classes: Sequence[str] = (),
    preprocessor: Preprocessor | None = None,
) -> InferenceSummary:
    model = job.model(to_compute=False)
    chosen = job.options.model_dump(include={"tile", "overlap"}, exclude_none=True)
    work = _MapWork(factory, tiling.model_copy(update=chosen), classes or model.info.classes)
    return run_over_tiles(job, sources, work, preprocessor or model.preprocessor)


def refuse_detector_options(options: InferOptions) -> None:
    """Raises if the options hold what only a detector takes."""
    if options.mask is not None or options.threshold is not None:
        raise ConfigError("--mask and --threshold apply only to a detector. Leave them out.")


def write_scene_maps(
    job: InferenceJob,
    sources: Sequence[storage.Uri],
    outputs: Sequence[str],
    factory: PredictorFactory,
    classes: Sequence[str] = (),
    preprocessor: Preprocessor | None = None,
) -> InferenceSummary:
    """Tile, blend and write whatever `factory`'s predictor gives; `outputs` set the overlap."""
    refuse_detector_options(job.options)
    tiling = maps.default_tiling(outputs)
    return _write(job, sources, partial(_one_by_one, factory), tiling, classes, preprocessor)


def despeckle(
    ref: storage.Uri,
    sources: Sequence[storage.Uri],
    out: storage.Uri,
    options: InferOptions | None = None,
) -> InferenceSummary:
    """Write each scene's reflectivity, in its own intensity units."""
    job, outputs = InferenceJob.open(ref, out, options), ["reflectivity"]
    model = job.model(to_compute=False)
    maps.check_despeckles(model.network)
    every_channel = replace(model.preprocessor, channels=ChannelRule(width=1))
    tiling = maps.default_tiling(outputs, model.network)
    return _write(job, sources, partial(_in_batches, outputs), tiling, (), every_channel)


def predict(
    ref: storage.Uri,
    sources: Sequence[storage.Uri],
    out: storage.Uri,
    options: InferOptions | None = None,
) -> InferenceSummary:
    """Write what the model predicts of each source: maps, classes or boxes."""
    job = InferenceJob.open(ref, out, options)
    network = job.model(to_compute=False).network
    if "boxes" in network.outputs:
        from sarforge_platform.predict.boxes import detect_boxes

        return detect_boxes(job, sources)
    refuse_detector_options(job.options)
    if isinstance(network, ChipModel):
        return classify_chips(job, sources)
    maps.check_predicts(network)
    tiling = maps.default_tiling(network.outputs, network)
    return _write(job, sources, partial(_in_batches, network.outputs), tiling)

"""`despeckle` and `predict`: GeoTIFF maps of each scene."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from sarforge import storage
from sarforge.data.channels import ChannelRule
from sarforge.data.levels import Level
from sarforge.data.preprocess import Preprocessor
from sarforge.data.tiling import Tiling
from sarforge.inference import maps
from sarforge.inference.maps import Predictor, predict_scene
from sarforge.io import Scene
from sarforge.models.adapted import ChipModel
from sarforge.outputs.geotiff import write_maps
from sarforge_platform.predict.chips import classify_chips
from sarforge_platform.predict.job import InferenceJob, InferOptions
from sarforge_platform.predict.scenes import (
    InferenceSummary,
    Input,
    SceneTask,
    each_scene,
    run_over_products,
)

PredictorFactory = Callable[[InferenceJob, Scene, Level], Predictor]
"""Runs on the worker, once for each scene, so it must be picklable."""


def network_maps(wanted: Sequence[str], job: InferenceJob, scene: Scene, level: Level) -> Predictor:
    network = job.model().network
    return maps.network_predictor(network, maps.outputs_for(network, scene, wanted))


def _write(
    factory: PredictorFactory,
    tiling: Tiling,
    classes: Sequence[str],
    job: InferenceJob,
    task: SceneTask,
) -> InferenceSummary:
    classes = classes or job.model().info.classes

    def handle(item: Input, scene: Scene, level: Level) -> list[str]:
        part = re.sub(r"[^\w.+-]", "_", scene.part)
        stem = storage.join(job.out, f"{item.name}.{part}" if part else item.name)
        blocks = predict_scene(scene, factory(job, scene, level), tiling, level.value)
        return write_maps(stem, scene, blocks, classes, level)

    return each_scene(job, task, handle)


def write_scene_maps(
    job: InferenceJob,
    sources: Sequence[storage.Uri],
    outputs: Sequence[str],
    factory: PredictorFactory,
    classes: Sequence[str] = (),
    preprocessor: Preprocessor | None = None,
) -> InferenceSummary:
    """Tile, blend and write whatever `factory`'s predictor gives; `outputs` set the overlap."""
    chosen = job.options.model_dump(include={"tile", "overlap"}, exclude_none=True)
    tiling = maps.default_tiling(outputs).model_copy(update=chosen)
    preprocessor = preprocessor or job.model(to_compute=False).preprocessor
    return run_over_products(job, sources, partial(_write, factory, tiling, classes), preprocessor)


def despeckle(
    ref: storage.Uri,
    sources: Sequence[storage.Uri],
    out: storage.Uri,
    options: InferOptions | None = None,
) -> InferenceSummary:
    job, outputs = InferenceJob.open(ref, out, options), ["reflectivity"]
    model = job.model(to_compute=False)
    maps.check_despeckles(model.network)
    every_channel = replace(model.preprocessor, channels=ChannelRule(width=1))
    return write_scene_maps(
        job, sources, outputs, partial(network_maps, outputs), (), every_channel
    )


def predict(
    ref: storage.Uri,
    sources: Sequence[storage.Uri],
    out: storage.Uri,
    options: InferOptions | None = None,
) -> InferenceSummary:
    job = InferenceJob.open(ref, out, options)
    network = job.model(to_compute=False).network
    if isinstance(network, ChipModel):
        return classify_chips(job, sources)
    maps.check_predicts(network)
    return write_scene_maps(job, sources, network.outputs, partial(network_maps, network.outputs))

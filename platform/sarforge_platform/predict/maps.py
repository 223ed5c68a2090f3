"""`despeckle` and `predict`: GeoTIFF maps of each scene."""

import re
from collections.abc import Callable, Sequence
from functools import partial

from sarforge import storage
from sarforge.data.tiling import Tiling
from sarforge.inference import predictors
from sarforge.inference.scenes import Predictor, predict_scene
from sarforge.io import Scene
from sarforge.outputs.geotiff import write_maps
from sarforge_platform.predict.job import InferOptions, Job
from sarforge_platform.predict.products import Product
from sarforge_platform.predict.scenes import Outcome, Task, each_scene, run_over_products

PredictorFactory = Callable[[Job, Scene], Predictor]
"""Runs on the worker, once for each scene, so it must be picklable."""


def network_maps(wanted: Sequence[str], job: Job, scene: Scene) -> Predictor:
    network = job.model().network
    return predictors.network_predictor(network, predictors.outputs_for(network, scene, wanted))


def _write(
    factory: PredictorFactory, tiling: Tiling, classes: Sequence[str], job: Job, task: Task
) -> Outcome:
    classes = classes or job.model().info.classes

    def handle(product: Product, scene: Scene) -> list[str]:
        part = re.sub(r"[^\w.+-]", "_", scene.part)
        stem = storage.join(job.out, f"{product.name}.{part}" if part else product.name)
        blocks = predict_scene(scene, factory(job, scene), tiling, job.options.level)
        return write_maps(stem, scene, blocks, classes)

    return each_scene(job, task, handle)


def write_scene_maps(
    job: Job,
    sources: Sequence[storage.Uri],
    outputs: Sequence[str],
    factory: PredictorFactory,
    classes: Sequence[str] = (),
) -> Outcome:
    """Tile, blend and write whatever `factory`'s predictor gives; `outputs` set the overlap."""
    chosen = job.options.model_dump(include={"tile", "overlap"}, exclude_none=True)
    tiling = predictors.default_tiling(outputs).model_copy(update=chosen)
    return run_over_products(job, "Tasks", sources, partial(_write, factory, tiling, classes))


def despeckle(
    ref: storage.Uri,
    sources: Sequence[storage.Uri],
    out: storage.Uri,
    options: InferOptions | None = None,
) -> Outcome:
    job, outputs = Job.open(ref, out, options), ["reflectivity"]
    predictors.check_despeckles(job.model(to_compute=False).network)
    return write_scene_maps(job, sources, outputs, partial(network_maps, outputs))


def predict(
    ref: storage.Uri,
    sources: Sequence[storage.Uri],
    out: storage.Uri,
    options: InferOptions | None = None,
) -> Outcome:
    job = Job.open(ref, out, options)
    network = job.model(to_compute=False).network
    predictors.check_predicts(network)
    return write_scene_maps(job, sources, network.outputs, partial(network_maps, network.outputs))

"""`predict --refine quadtree`: maps of classes from a model and a saved refiner."""

from collections.abc import Sequence
from functools import lru_cache, partial

from sarforge import storage
from sarforge.data.levels import Level, decibels
from sarforge.errors import DataError, ModelError
from sarforge.inference.maps import Predictor
from sarforge.io import Scene
from sarforge.quadtree.refiner import OUTPUTS, Refiner, RefinerInfo
from sarforge.quadtree.saved import find_refiner, read_refiner
from sarforge_eval.suite import RUN_RESULTS
from sarforge_platform.predict.job import InferenceJob, InferOptions
from sarforge_platform.predict.maps import write_scene_maps
from sarforge_platform.predict.scenes import InferenceSummary


def _of_run(ref: storage.Uri) -> str:
    if not storage.is_folder(results := storage.join(ref, RUN_RESULTS)):
        raise ModelError(
            "--refine quadtree needs a fitted refiner. Make one with `sarforge eval segment "
            "--refine quadtree --out URI`, and give that URI as --refiner."
        )
    return results


@lru_cache(maxsize=1)
def _load(uri: str, info: RefinerInfo) -> Refiner:
    if (refiner := read_refiner(uri)).info != info:
        raise ModelError(f"{storage.redact(uri)}: changed while it was in use. Predict again.")
    return refiner


def _predictor(
    uri: str, info: RefinerInfo, job: InferenceJob, scene: Scene, level: Level
) -> Predictor:
    if job.options.level in (None, "auto") and level.source != "training":
        raise DataError(
            f"{scene.source}: its level is {decibels(level.value / info.level):+.0f} dB from that "
            f"of the labelled scenes. If it has another gain, give --level {level.value:.4g}; "
            f"if only its ground differs, --level {info.level:.4g}."
        )
    refiner = _load(uri, info)
    refiner.check_channels(scene.shape[0], scene.polarisations, scene.source)
    return refiner.predictor(job.model().network)


def predict_refined(
    ref: storage.Uri,
    sources: Sequence[storage.Uri],
    out: storage.Uri,
    refiner_uri: storage.Uri | None = None,
    options: InferOptions | None = None,
) -> InferenceSummary:
    """`refiner_uri` is a refiner, or a folder that holds one: by default the run's own results."""
    job = InferenceJob.open(ref, out, options)
    uri = find_refiner(refiner_uri or _of_run(ref))
    refiner = read_refiner(uri)
    refiner.check_model(job.model(to_compute=False), storage.redact(uri))
    factory = partial(_predictor, uri, refiner.info)
    return write_scene_maps(
        job, sources, OUTPUTS, factory, refiner.info.classes, refiner.preprocessor
    )

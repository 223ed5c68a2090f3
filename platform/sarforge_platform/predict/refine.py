"""`predict --refine quadtree`: maps of classes from a model and a saved refiner."""

import math
from collections.abc import Sequence
from functools import lru_cache, partial

from sarforge import storage
from sarforge.errors import DataError, ModelError
from sarforge.inference.scenes import Predictor, scene_level
from sarforge.io import Scene
from sarforge_eval.quadtree.refiner import OUTPUTS, Refiner, RefinerInfo
from sarforge_eval.quadtree.saved import find_refiner, read_refiner
from sarforge_eval.suite import RUN_RESULTS
from sarforge_platform.predict.job import InferOptions, Job
from sarforge_platform.predict.maps import write_scene_maps
from sarforge_platform.predict.scenes import Outcome

MAX_GAIN_DB = 20.0
"""Land cover can move a scene's level by nearly this much. More means another gain."""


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


def _predictor(uri: str, info: RefinerInfo, check_gain: bool, job: Job, scene: Scene) -> Predictor:
    refiner, network = _load(uri, info), job.model().network
    refiner.check_channels(scene.shape[0], scene.polarisations, scene.source)
    if check_gain:
        level = scene_level(scene)
        if abs(gain_db := 20 * math.log10(level / info.level)) > MAX_GAIN_DB:
            raise DataError(
                f"{scene.source}: its level is {gain_db:+.0f} dB from that of the labelled scenes. "
                f"If it has another gain, give --level {level:.4g}; "
                f"if only its ground differs, --level {info.level:.4g}."
            )
    return refiner.predictor(network)


def predict_refined(
    ref: storage.Uri,
    sources: Sequence[storage.Uri],
    out: storage.Uri,
    refiner_uri: storage.Uri | None = None,
    options: InferOptions | None = None,
) -> Outcome:
    """`refiner_uri` is a refiner, or a folder that holds one: by default the run's own results."""
    job = Job.open(ref, out, options)
    uri = find_refiner(refiner_uri or _of_run(ref))
    refiner, given = read_refiner(uri), job.options
    refiner.check_model(job.model(to_compute=False), storage.redact(uri))
    levelled = given.model_copy(update={"level": given.level or refiner.info.level})
    factory = partial(_predictor, uri, refiner.info, given.level is None)
    job = job.model_copy(update={"options": levelled})
    return write_scene_maps(job, sources, OUTPUTS, factory, refiner.info.classes)

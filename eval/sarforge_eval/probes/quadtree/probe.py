"""`eval segment --refine quadtree`: one more head, and the refiner that it leaves."""

from collections.abc import Collection, Sequence

from sarforge import storage
from sarforge.errors import ConfigError, DataError
from sarforge.io.folders import split_folders
from sarforge.models.frozen import FrozenModel
from sarforge.quadtree.config import QuadtreeConfig
from sarforge.quadtree.refiner import Refiner
from sarforge.quadtree.saved import REFINER, encode_refiner
from sarforge_eval.cache import Cache
from sarforge_eval.datasets.scenes import Region, SceneSet, load_scenes
from sarforge_eval.probes.dense.run import run_dense
from sarforge_eval.probes.dense.task import DenseConfig, Predictor, Task
from sarforge_eval.probes.quadtree.fit import check_transitions, fit_refiner
from sarforge_eval.results import Outcome

HEAD = "quadtree"


def _validation(config: DenseConfig, scenes: SceneSet) -> Sequence[Region]:
    """Without a test/ folder, validation/ is what gets scored, and so must choose nothing."""
    if not {"validation", "test"} <= split_folders(config.data).keys():
        return ()
    found = load_scenes(config, "mask", for_validation=True)
    if found.classes != scenes.classes:
        raise DataError(
            f"{storage.redact(config.data)}: the validation and the test masks hold different "
            "classes. Name every class with --classes."
        )
    return found.test


def run_refined(
    model: FrozenModel,
    config: DenseConfig,
    quadtree: QuadtreeConfig,
    cache: Cache,
    scenes: SceneSet,
    left_out: Collection[int],
) -> Outcome:
    """The refiner that is saved is the first draw's, at the largest fraction of the labels."""
    check_transitions(quadtree, len(scenes.classes))
    if config.level == "own":
        raise ConfigError("--level own: a refiner is saved with one level. Leave it out.")
    validation = _validation(config, scenes)
    fitted: list[Refiner] = []

    def head(task: Task) -> Predictor:
        refiner = fit_refiner(
            model, task.regions, task.classes, task.level, quadtree, validation, task.seed
        )
        if task.seed == config.seed:
            fitted[:] = [refiner]
        return lambda image: refiner.predict(model, image, task.level).argmax(0)

    outcome = run_dense(model, config, cache, scenes, left_out, {HEAD: head})
    (saved,) = fitted
    chosen = {"theta": saved.info.theta, "psi": saved.info.psi}
    if quadtree.refit:
        regions = [*scenes.train, *validation, *scenes.test]
        fixed = quadtree.model_copy(update=chosen)
        saved = fit_refiner(
            model, regions, scenes.classes, saved.info.level, fixed, seed=config.seed
        )
    result = outcome.result.model_copy(update={"details": outcome.result.details | chosen})
    return Outcome(result, {**outcome.files, REFINER: encode_refiner(saved)})

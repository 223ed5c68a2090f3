"""Segmentation from frozen dense features, or by the model's own head."""

from typing import Literal

from sarforge.errors import ConfigError, suggest
from sarforge.models.frozen import FrozenModel
from sarforge.quadtree.config import QuadtreeConfig
from sarforge_eval.cache import Cache
from sarforge_eval.datasets.source import Names
from sarforge_eval.probes.dense.run import cached_scenes, run_dense
from sarforge_eval.probes.dense.task import DenseConfig
from sarforge_eval.results import Outcome


class Config(DenseConfig):
    """The settings of `eval segment`."""

    leave_out: Names = ()
    """Classes, such as "others", that are predicted but do not count in the macro means."""
    refine: Literal["quadtree"] | None = None
    """Also score the quadtree model, and save it with the result."""
    quadtree: QuadtreeConfig = QuadtreeConfig()


def run(model: FrozenModel, config: Config, cache: Cache) -> Outcome:
    """Score each head and control at each share of the masks."""
    if config.quadtree != QuadtreeConfig() and not config.refine:
        raise ConfigError("quadtree: these settings have no effect without --refine quadtree.")
    scenes = cached_scenes(config, "mask", cache)
    for name in config.leave_out:
        if name not in scenes.classes:
            raise ConfigError(f"leave_out: '{name}' is no class. {suggest(name, scenes.classes)}")
    left_out = [*map(scenes.classes.index, config.leave_out)]
    if not config.refine:
        return run_dense(model, config, cache, scenes, left_out)
    from sarforge_eval.probes.quadtree.probe import run_refined  # imports numba

    return run_refined(model, config, config.quadtree, cache, scenes, left_out)

"""Height estimation from frozen dense features, or by the model's own head."""

from sarforge.models.frozen import FrozenModel
from sarforge_eval.cache import Cache
from sarforge_eval.probes.dense.run import cached_scenes, run_dense
from sarforge_eval.probes.dense.task import DenseConfig
from sarforge_eval.results import Outcome

Config = DenseConfig


def run(model: FrozenModel, config: Config, cache: Cache) -> Outcome:
    """Score each head and control at each share of the heights."""
    return run_dense(model, config, cache, cached_scenes(config, "height", cache))

"""Few-shot classification by fine-tuning the whole network."""

from collections.abc import Iterator
from typing import Annotated, Literal

from pydantic import Field, PositiveInt

from sarforge.models.frozen import FrozenModel
from sarforge_eval.cache import Cache
from sarforge_eval.datasets.chips import ChipSet
from sarforge_eval.datasets.source import Listed
from sarforge_eval.probes.chips.draws import Classifier
from sarforge_eval.probes.chips.features import FIXED_FEATURES, chip_features
from sarforge_eval.probes.chips.few_shot import Controls, FewShotConfig, run_few_shot
from sarforge_eval.probes.chips.linear import linear_classifier
from sarforge_eval.probes.chips.supervised import tuned_classifier
from sarforge_eval.probes.controls import default_controls
from sarforge_eval.results import Outcome, Row


class Config(FewShotConfig):
    """Each draw, shot count and control trains a network, so there are fewer by default."""

    shots: Annotated[tuple[PositiveInt | Literal["all"], ...], Listed] = (10,)
    draws: int = Field(3, ge=1, le=1000)
    controls: Controls = default_controls("pca", "random", "clutter", "resnet34", "statistics")


def run(model: FrozenModel, config: Config, cache: Cache) -> Outcome:
    """Score the model and each control on the same draws of labelled chips."""
    model = model.with_embedding(**config.embedding)

    def classifiers(kind: str, chips: ChipSet) -> Iterator[tuple[Row, Classifier]]:
        if kind in FIXED_FEATURES:
            yield {}, linear_classifier(chip_features(kind, model, chips, cache), chips)
            return
        images = list(chips.clutter if kind == "clutter" else chips.images)
        start = model.untrained() if kind == "random" else model
        rate = 1.0 if kind == "random" else config.training.pretrained_rate
        level = chips.level_for(model)
        yield {}, tuned_classifier(start, images, chips, config.training, rate, level, config.join)

    return run_few_shot(model, config, cache, classifiers)

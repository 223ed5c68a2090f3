"""Few-shot classification by logistic regression on frozen features."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from pydantic import Field

from sarforge.models.frozen import FrozenModel
from sarforge_eval.cache import Cache
from sarforge_eval.datasets.chips import ChipSet
from sarforge_eval.probes.chips.draws import Classifier
from sarforge_eval.probes.chips.features import chip_features
from sarforge_eval.probes.chips.few_shot import FewShotConfig, run_few_shot
from sarforge_eval.results import Outcome, Row


class Config(FewShotConfig):
    l2: float = Field(1.0, gt=0)
    """Weight of ½‖w‖² against the summed cross-entropy."""


def linear_classifier(features: np.ndarray, chips: ChipSet, l2: float = 1.0) -> Classifier:
    """Features are centred and given unit mean variance, so that one `l2` suits every model."""
    from sklearn.linear_model import LogisticRegression

    centred = features - features[chips.train].mean(0)
    scaled = centred / (centred[chips.train].std() or 1)

    def classify(labelled: np.ndarray) -> np.ndarray:
        regression = LogisticRegression(C=1 / l2, max_iter=2000)
        return regression.fit(scaled[labelled], chips.labels[labelled]).predict(scaled[chips.test])

    return classify


def run(model: FrozenModel, config: Config, cache: Cache) -> Outcome:
    def classifiers(kind: str, chips: ChipSet) -> Iterator[tuple[Row, Classifier]]:
        yield {}, linear_classifier(chip_features(kind, model, chips, cache), chips, config.l2)

    own = partial(chip_features, "model", model, cache=cache)
    return run_few_shot(model, config, cache, classifiers, own)

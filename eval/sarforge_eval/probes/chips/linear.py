"""Few-shot classification by logistic regression on frozen features."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from pydantic import Field

from sarforge.models.frozen import FrozenModel
from sarforge.nets.heads.chips import LinearHead
from sarforge_eval.cache import Cache
from sarforge_eval.datasets.chips import ChipSet
from sarforge_eval.probes.chips.draws import Classifier
from sarforge_eval.probes.chips.features import chip_features
from sarforge_eval.probes.chips.few_shot import FewShotConfig, run_few_shot
from sarforge_eval.results import Outcome, Row


class Config(FewShotConfig):
    l2: float = Field(1.0, gt=0)
    """Weight of ½‖w‖² against the summed cross-entropy."""


def linear_head(
    features: np.ndarray, chips: ChipSet, labelled: np.ndarray, l2: float = 1.0
) -> LinearHead:
    """Features are centred and given unit mean variance, so that one `l2` suits every model."""
    from sklearn.linear_model import LogisticRegression

    mean = features[chips.train].mean(0)
    spread = (features[chips.train] - mean).std() or 1
    regression = LogisticRegression(C=1 / l2, max_iter=2000)
    regression.fit((features[labelled] - mean) / spread, chips.labels[labelled])
    weight, bias = regression.coef_.astype(np.float64) / spread, regression.intercept_
    if len(weight) == 1:  # two classes share one logit
        weight, bias = np.concatenate([0 * weight, weight]), np.concatenate([0 * bias, bias])
    return LinearHead.of(torch.from_numpy(weight), torch.from_numpy(bias - weight @ mean))


def linear_classifier(features: np.ndarray, chips: ChipSet, l2: float = 1.0) -> Classifier:
    queries = torch.from_numpy(features[chips.test]).float()
    return lambda labelled: linear_head(features, chips, labelled, l2)(queries).argmax(1).numpy()


def run(model: FrozenModel, config: Config, cache: Cache) -> Outcome:
    """Score the model and each control on the same draws of labelled chips."""
    model = model.with_embedding(**config.embedding)

    def classifiers(kind: str, chips: ChipSet) -> Iterator[tuple[Row, Classifier]]:
        yield (
            {},
            linear_classifier(
                chip_features(kind, model, chips, cache, config.join), chips, config.l2
            ),
        )

    own = partial(chip_features, "model", model, cache=cache, join=config.join)
    return run_few_shot(model, config, cache, classifiers, own)

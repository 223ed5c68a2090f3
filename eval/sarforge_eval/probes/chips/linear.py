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
from sarforge_eval.probes.logistic import logistic_weights
from sarforge_eval.results import Outcome, Row


class Config(FewShotConfig):
    """The settings of `eval linear`."""

    l2: float = Field(1.0, gt=0)
    """Weight of ½‖w‖² against the summed cross-entropy."""


def linear_head(
    features: np.ndarray, chips: ChipSet, labelled: np.ndarray, l2: float = 1.0
) -> LinearHead:
    """Features are centred and given unit mean variance, so that one `l2` suits every model."""
    mean = features[chips.train].mean(0)
    spread = (features[chips.train] - mean).std() or 1
    weight, bias = logistic_weights(features[labelled], chips.labels[labelled], mean, spread, l2)
    return LinearHead.of(torch.from_numpy(weight), torch.from_numpy(bias))


def linear_classifier(features: np.ndarray, chips: ChipSet, l2: float = 1.0) -> Classifier:
    """Classifies the test chips with a `linear_head` of the labelled ones."""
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

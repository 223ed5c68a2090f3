"""Few-shot classification by the nearest neighbours among frozen features."""

from collections.abc import Iterator
from functools import partial
from typing import Annotated

import numpy as np
import torch
from pydantic import Field, PositiveInt

from sarforge.models.frozen import FrozenModel
from sarforge.nets.heads.chips import TEMPERATURE as TEMPERATURE
from sarforge.nets.heads.chips import NeighbourHead
from sarforge_eval.cache import Cache
from sarforge_eval.datasets.chips import ChipSet
from sarforge_eval.datasets.source import Listed
from sarforge_eval.probes.chips.draws import Classifier
from sarforge_eval.probes.chips.features import chip_features
from sarforge_eval.probes.chips.few_shot import FewShotConfig, run_few_shot
from sarforge_eval.results import Outcome, Row

_SIMILARITIES_PER_BLOCK = 2**23


class Config(FewShotConfig):
    """The settings of `eval knn`."""

    k: Annotated[tuple[PositiveInt, ...], Listed, Field(min_length=1)] = (1,)
    """Neighbours that vote; all the labels where there are fewer."""


def vote(queries: np.ndarray, known: np.ndarray, labels: np.ndarray, k: int) -> np.ndarray:
    """The class of each unit vector. The `k` nearest vote with weight exp(cosine / 0.07)."""
    head = NeighbourHead(torch.as_tensor(known), torch.as_tensor(labels), int(labels.max()) + 1, k)
    return head(torch.as_tensor(queries)).argmax(1).numpy()


def knn_classifier(features: np.ndarray, chips: ChipSet, k: int = 1) -> Classifier:
    """Classifies the test chips by their cosines to the labelled ones."""
    queries = features[chips.test]

    def classify(labelled: np.ndarray) -> np.ndarray:
        blocks = np.array_split(
            queries, 1 + len(queries) * len(labelled) // _SIMILARITIES_PER_BLOCK
        )
        known, labels = features[labelled], chips.labels[labelled]
        return np.concatenate([vote(block, known, labels, k) for block in blocks])

    return classify


def run(model: FrozenModel, config: Config, cache: Cache) -> Outcome:
    """Score the model and each control on the same draws of labelled chips."""
    model = model.with_embedding(**config.embedding)

    def classifiers(kind: str, chips: ChipSet) -> Iterator[tuple[Row, Classifier]]:
        features = chip_features(kind, model, chips, cache, config.join)
        for k in config.k:
            yield {"k": k}, knn_classifier(features, chips, k)

    own = partial(chip_features, "model", model, cache=cache, join=config.join)
    return run_few_shot(model, config, cache, classifiers, own)

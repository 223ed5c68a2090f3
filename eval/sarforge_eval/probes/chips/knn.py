"""Few-shot classification by the nearest neighbours among frozen features."""

from collections.abc import Iterator
from functools import partial
from typing import Annotated

import numpy as np
from pydantic import Field, PositiveInt

from sarforge.models.frozen import FrozenModel
from sarforge_eval.cache import Cache
from sarforge_eval.datasets.chips import ChipSet
from sarforge_eval.datasets.source import Listed
from sarforge_eval.probes.chips.draws import Classifier
from sarforge_eval.probes.chips.features import chip_features
from sarforge_eval.probes.chips.few_shot import FewShotConfig, run_few_shot
from sarforge_eval.results import Outcome, Row

TEMPERATURE = 0.07
_SIMILARITIES_PER_BLOCK = 2**23


class Config(FewShotConfig):
    k: Annotated[tuple[PositiveInt, ...], Listed, Field(min_length=1)] = (1,)
    """Neighbours that vote; all the labels where there are fewer."""


def vote(queries: np.ndarray, known: np.ndarray, labels: np.ndarray, k: int) -> np.ndarray:
    """The class of each unit vector. The `k` nearest vote with weight exp(cosine / 0.07)."""
    similarity, k = queries @ known.T, min(k, len(known))
    if k == 1:
        return labels[similarity.argmax(1)]
    nearest = np.argpartition(similarity, -k, axis=1)[:, -k:]
    weights = np.exp(np.take_along_axis(similarity, nearest, 1) / TEMPERATURE)
    classes = labels.max() + 1
    cells = np.arange(len(queries))[:, None] * classes + labels[nearest]
    votes = np.bincount(cells.ravel(), weights.ravel(), len(queries) * classes)
    return votes.reshape(-1, classes).argmax(1)


def knn_classifier(features: np.ndarray, chips: ChipSet, k: int = 1) -> Classifier:
    queries = features[chips.test]

    def classify(labelled: np.ndarray) -> np.ndarray:
        blocks = np.array_split(
            queries, 1 + len(queries) * len(labelled) // _SIMILARITIES_PER_BLOCK
        )
        known, labels = features[labelled], chips.labels[labelled]
        return np.concatenate([vote(block, known, labels, k) for block in blocks])

    return classify


def run(model: FrozenModel, config: Config, cache: Cache) -> Outcome:
    def classifiers(kind: str, chips: ChipSet) -> Iterator[tuple[Row, Classifier]]:
        features = chip_features(kind, model, chips, cache)
        for k in config.k:
            yield {"k": k}, knn_classifier(features, chips, k)

    own = partial(chip_features, "model", model, cache=cache)
    return run_few_shot(model, config, cache, classifiers, own)

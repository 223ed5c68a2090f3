"""What the classification probes share: their settings, controls and result."""

import json
from collections.abc import Callable, Iterable
from functools import partial
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, PositiveInt
from safetensors.numpy import save

from sarforge.models.frozen import FrozenModel
from sarforge_eval.audit import audit, sensor_names
from sarforge_eval.cache import Cache
from sarforge_eval.datasets.chips import ChipOptions, ChipSet, load_chips
from sarforge_eval.datasets.source import Listed
from sarforge_eval.probes.chips.draws import Classifier, LabelDraws, draw_labels
from sarforge_eval.probes.chips.features import IMAGENET_VARIANTS
from sarforge_eval.probes.chips.supervised import Training, resnet34_classifier
from sarforge_eval.probes.controls import default_controls
from sarforge_eval.results import SAMPLE, Outcome, Result, Row, with_differences

Control = Literal["pca", "random", "clutter", "resnet34", "statistics", "imagenet"]
Controls = Annotated[tuple[Control, ...], Listed]
Classifiers = Callable[[str, ChipSet], Iterable[tuple[Row, Classifier]]]
"""For "model" or a control: each classifier to score, with the keys that mark its rows."""
_MAP_POINTS = 600


class FewShotConfig(ChipOptions):
    shots: Annotated[tuple[PositiveInt | Literal["all"], ...], Listed] = ()
    """Labels a class. By default 1, 2, 5, 10, 20 and 40, as far as the data allows."""
    draws: int = Field(20, ge=1, le=1000)
    controls: Controls = default_controls("pca", "random", "clutter", "statistics")
    training: Training = Training()
    """Of whole networks: fine-tuning, and the ResNet-34 control."""


def run_few_shot(
    model: FrozenModel,
    config: FewShotConfig,
    cache: Cache,
    classifiers: Classifiers,
    features: Callable[[ChipSet], np.ndarray] | None = None,
) -> Outcome:
    """`features` are the model's frozen ones, of which the result keeps a sample for t-SNE."""
    options = ChipOptions(**{name: getattr(config, name) for name in ChipOptions.model_fields})
    chips = cache.data(options, partial(load_chips, options))
    draws = draw_labels(chips, config.shots, config.draws, config.seed)
    rows = []
    for kind in dict.fromkeys(("model", *config.controls)):
        if kind == "resnet34":
            key = [kind, chips.digest, draws.orders, draws.shots, config.training]
            rows += cache.plain(key, partial(_resnet_rows, draws, config.training))
            continue
        variants = [
            [
                {"features": kind, "shots": shots, "k": None, **keys} | draws.score(classify, shots)
                for keys, classify in classifiers(variant, chips)
                for shots in draws.shots
            ]
            for variant in (IMAGENET_VARIANTS if kind == "imagenet" else [kind])
        ]
        # A control gets the benefit of the doubt: its better variant, by the scores themselves.
        rows += [max(alike, key=lambda row: row["top1"]) for alike in zip(*variants, strict=True)]
    result = Result(
        protocol=chips.protocol,
        crop=chips.crop,
        classes=chips.classes,
        metric="top1",
        audit=audit(
            model, chips.evidence, sensor_names(config.sensor, config.data, chips.protocol)
        ),
        results=with_differences(rows),
        details={
            "labelled_chips": len(chips.train),
            "test_chips": len(chips.test),
            "level": chips.level_for(model),
        },
    )
    files = {"draws.json": json.dumps(draws.as_names(config.data)).encode()}
    if features:
        sample = np.random.default_rng(0).permutation(chips.test)[:_MAP_POINTS]
        files[SAMPLE] = save({"features": features(chips)[sample], "labels": chips.labels[sample]})
    return Outcome(result, files)


def _resnet_rows(draws: LabelDraws, training: Training) -> list[Row]:
    classify = resnet34_classifier(draws.chips, training)
    return [
        {"features": "resnet34", "shots": shots, "k": None} | draws.score(classify, shots)
        for shots in draws.shots
    ]

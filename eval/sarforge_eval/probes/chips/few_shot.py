"""What the classification probes share: their settings, controls and result."""

import json
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, PositiveInt
from safetensors.numpy import save

from sarforge.data.tiling import centre_window, cut
from sarforge.errors import DataError
from sarforge.inference.features import passes
from sarforge.models.adapted import size_warning
from sarforge.models.frozen import FrozenModel, Join
from sarforge_eval.audit import audit, sensor_names
from sarforge_eval.cache import Cache
from sarforge_eval.datasets.chips import ChipOptions, ChipSet, load_chips
from sarforge_eval.datasets.source import Listed
from sarforge_eval.probes.chips.draws import Classifier, LabelDraws, draw_labels
from sarforge_eval.probes.chips.features import FIXED_FEATURES, VARIANTS
from sarforge_eval.probes.chips.supervised import Training, resnet34_classifier
from sarforge_eval.probes.controls import (
    control_details,
    control_digest,
    default_controls,
    usable_controls,
)
from sarforge_eval.results import SAMPLE, Outcome, Result, Row, with_differences

Control = Literal["pca", "random", "clutter", "resnet34", "statistics", "imagenet", "dinov2"]
Controls = Annotated[tuple[Control, ...], Listed]
Classifiers = Callable[[str, ChipSet], Iterable[tuple[Row, Classifier]]]
"""For "model" or a control: each classifier to score, with the keys that mark its rows."""
_MAP_POINTS = 600


class FewShotConfig(ChipOptions):
    """The settings of every probe of chips."""

    shots: Annotated[tuple[PositiveInt | Literal["all"], ...], Listed] = ()
    """Labels a class. By default 1, 2, 5, 10, 20 and 40, as far as the data allows."""
    draws: int = Field(20, ge=1, le=1000)
    controls: Controls = default_controls("pca", "random", "clutter", "statistics")
    training: Training = Training()
    """Of whole networks: fine-tuning, and the ResNet-34 control."""
    join: Join = "mean"
    """How a one-channel model's embeddings of a chip's channels are joined. Only "concat" can tell
    one polarisation or date from another.
    """
    query_crop: int | None = Field(None, ge=8)
    """Side of the centre crop of the scored chips, if it is to differ from that of the labels."""
    embedding: dict[str, int | float] = Field(default_factory=dict)
    """Options of the model's embedding, as `FrozenModel.with_embedding` takes them."""


def with_query_crop(chips: ChipSet, side: int) -> ChipSet:
    """The same chips, with those that are scored cropped to `side`."""
    if chips.test is chips.train:
        raise DataError("query_crop: needs a test split, since in a pool any chip may be a label.")
    images = list(chips.images)
    for index in chips.test:
        whole = chips.whole[index]
        if (shortest := min(whole.data.shape[1:])) < side:
            raise DataError(
                f"{whole.source}: is {shortest} pixels across, too small for query_crop={side}."
            )
        images[index] = cut(whole, centre_window(whole.data.shape, side))
    return replace(chips, whole=images, crop=None)


def _warn_of_misfits(model: FrozenModel, chips: ChipSet, join: Join) -> None:
    sides = [max(chips.images[index].data.shape[1:]) for index in chips.train]
    queries = sorted((chips.images[index].data.shape[1:] for index in chips.test), key=max)
    for shape in (queries[len(queries) // 10], queries[-1 - len(queries) // 10]):
        model.preprocessor.warn(size_warning(model.network, (min(sides), max(sides)), shape))
    if join == "mean" and passes(model.network, len(chips.images[0].data)) > 1:
        model.preprocessor.warn(
            "The model sees these chips' channels apart, and their embeddings are averaged, so "
            "their order is lost. --join concat keeps it."
        )


def run_few_shot(
    model: FrozenModel,
    config: FewShotConfig,
    cache: Cache,
    classifiers: Classifiers,
    features: Callable[[ChipSet], np.ndarray] | None = None,
) -> Outcome:
    """`features` are the model's frozen ones, of which the result keeps a sample for t-SNE."""
    options = ChipOptions(**{name: getattr(config, name) for name in ChipOptions.model_fields})
    loaded = cache.data(options, partial(load_chips, options))
    chips = with_query_crop(loaded, config.query_crop) if config.query_crop else loaded
    _warn_of_misfits(model, chips, config.join)
    draws = draw_labels(chips, config.shots, config.draws, config.seed)
    rows, controls = [], usable_controls(config)
    settings = config.model_dump(exclude={"data", "controls", "sensor", "join", "embedding"})
    for kind in dict.fromkeys(("model", *controls)):
        if kind == "resnet34":
            key = [kind, chips.digest, draws.orders, draws.shots, config.training]
            rows += cache.plain(key, partial(_resnet_rows, draws, config.training))
        elif kind in FIXED_FEATURES:
            weights = control_digest(kind) if kind in VARIANTS else None
            key = [kind, weights, type(config), settings, chips.digest, draws.orders]
            rows += cache.plain(key, partial(_rows, kind, classifiers, draws))
        else:
            rows += _rows(kind, classifiers, draws)
    result = Result(
        protocol=chips.protocol,
        crop=loaded.crop,
        classes=chips.classes,
        metric="top1",
        audit=audit(
            model, loaded.evidence, sensor_names(config.sensor, config.data, chips.protocol)
        ),
        results=with_differences(rows),
        details={
            "labelled_chips": len(chips.train),
            "test_chips": len(chips.test),
            "level": chips.level_for(model),
            **control_details(controls),
        },
    )
    files = {"draws.json": json.dumps(draws.as_names(config.data)).encode()}
    if features:
        sample = np.random.default_rng(0).permutation(chips.test)[:_MAP_POINTS]
        files[SAMPLE] = save({"features": features(chips)[sample], "labels": chips.labels[sample]})
    return Outcome(result, files)


def _rows(kind: str, classifiers: Classifiers, draws: LabelDraws) -> list[Row]:
    variants = [
        [
            {"features": kind, "shots": shots, "k": None, **keys} | draws.score(classify, shots)
            for keys, classify in classifiers(variant, draws.chips)
            for shots in draws.shots
        ]
        for variant in VARIANTS.get(kind, [kind])
    ]
    # A control is given its best chance: its best variant, by the scores themselves.
    return [max(alike, key=lambda row: row["top1"]) for alike in zip(*variants, strict=True)]


def _resnet_rows(draws: LabelDraws, training: Training) -> list[Row]:
    classify = resnet34_classifier(draws.chips, training)
    return [
        {"features": "resnet34", "shots": shots, "k": None} | draws.score(classify, shots)
        for shots in draws.shots
    ]

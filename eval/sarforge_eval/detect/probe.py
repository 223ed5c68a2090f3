"""The detection probe: average precision against the number of labelled images."""

from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, PositiveInt

from sarforge import storage
from sarforge.core.text import read_text
from sarforge.errors import DataError
from sarforge.io.boxes import Boxes
from sarforge.io.boxes.layout import plain, stem
from sarforge.models.frozen import FrozenModel
from sarforge_eval.adapt.checkpoint import without_head
from sarforge_eval.audit import audit, sensor_names
from sarforge_eval.cache import Cache, model_digest
from sarforge_eval.datasets.source import Listed
from sarforge_eval.detect.cfar import tuned_cfar
from sarforge_eval.detect.data import BoxOptions, BoxSet, Sample, load_boxes
from sarforge_eval.detect.fit import fit_detector
from sarforge_eval.detect.pictures import LEGEND, box_panels
from sarforge_eval.detect.scoring import LEAST_SCORE, Matches, match
from sarforge_eval.detect.training import Training
from sarforge_eval.probes.controls import (
    control_details,
    default_controls,
    imagenet_control,
    usable_controls,
)
from sarforge_eval.results import Outcome, Result, Row, summarise, with_differences

_PUBLIC = ("imagenet",)
Controls = Annotated[tuple[Literal["cfar", "random", "imagenet"], ...], Listed]
Fit = tuple[Matches, float | None]
"""A contestant's detections in the scored images, and its threshold if it has one."""


class FitOptions(BoxOptions):
    """What the probe and `sarforge adapt` share."""

    finetune: bool = False
    training: Training = Training()
    subset: str | None = None
    """A text file that names some of the scored images, such as those inshore, to score apart."""


class Config(FitOptions):
    """The settings of `eval detect`."""

    shots: Annotated[tuple[PositiveInt | Literal["all"], ...], Listed] = Field(
        (10, 50), min_length=1
    )
    """Numbers of labelled images. One over the number at hand means all."""
    draws: int = Field(3, ge=1, le=100)
    controls: Controls = default_controls("cfar", "random", public=_PUBLIC)


def _detections(
    source: FrozenModel | None,
    drawn: Sequence[Sample],
    boxes: BoxSet,
    level: float,
    config: FitOptions,
    seed: int,
) -> dict[str, Any]:
    """Fit a head on `source`, or else tune CFAR, and detect. JSON can hold the outcome."""
    if source is None:
        cfar, threshold = tuned_cfar(drawn, len(boxes.classes)), None
        found = [cfar.detect(sample) for sample in boxes.scored]
    else:
        network = fit_detector(
            source, drawn, boxes.classes, level, config.training, config.finetune, seed
        ).network
        threshold = network.config.threshold
        found = [network.detect(sample.image, level, LEAST_SCORE) for sample in boxes.scored]
    plain_lists = [{key: part.tolist() for key, part in asdict(one).items()} for one in found]
    return {"found": plain_lists, "threshold": threshold}


def contest(
    kind: str,
    model: FrozenModel,
    boxes: BoxSet,
    count: int,
    draw: int,
    config: FitOptions,
    cache: Cache,
) -> Fit:
    """Fit the model or a control on one draw of `count` images. The cache keeps what it finds."""
    source = None
    if kind != "cfar":
        source = imagenet_control(model.device) if kind == "imagenet" else model
        source = model.untrained(config.seed) if kind == "random" else source
    level = boxes.level_for(model if kind in ("model", "random") else None)
    drawn, seed = boxes.drawn(count, config.seed, draw), config.seed + draw
    settings = source and (model_digest(source), level, config.finetune, config.training)
    saved = cache.plain(
        ["detect", settings, boxes.digest, count, config.seed, draw],
        partial(_detections, source, drawn, boxes, level, config, seed),
    )
    found = [Boxes.of(**one) for one in saved["found"]]
    return match(found, [s.boxes for s in boxes.scored], len(boxes.classes)), saved["threshold"]


def subset_of(samples: Sequence[Sample], uri: str | None) -> list[int]:
    """The indices of the images that a text file names, with or without their extensions."""
    if uri is None:
        return []
    lines = [line.strip() for line in read_text(uri).split("\n")]
    names = {plain(line).rpartition("/")[2] for line in lines}
    files = [plain(sample.image.source).rpartition("/")[2] for sample in samples]
    chosen = [index for index, file in enumerate(files) if names & {file, stem(file)}]
    if not any(samples[index].targets for index in chosen):
        raise DataError(f"{storage.redact(uri)}: names no scored image that has a target.")
    return chosen


def score_row(
    kind: str, count: int, fits: Sequence[Fit], boxes: BoxSet, subset: Sequence[int]
) -> Row:
    """The means over the draws."""
    draws = []
    for matches, threshold in fits:
        scores = matches.average_precisions()
        if subset:
            found, labels = zip(
                *((matches.found[i], boxes.scored[i].boxes) for i in subset), strict=True
            )
            scores["ap50_subset"] = match(found, labels, len(boxes.classes)).average_precisions()[
                "ap50"
            ]
        draws.append(scores if threshold is None else scores | matches.at(threshold))
    by_class = 100 * np.mean([matches.precision for matches, _ in fits], 0)
    per_class = {
        name: [None if np.isnan(value) else float(value) for value in values]
        for name, values in (("ap50", by_class[0]), ("ap50_95", by_class.mean(0)))
    }
    return {"features": kind, "images": count, **summarise(draws, "ap50"), "per_class": per_class}


def outcome_of(
    model: FrozenModel, boxes: BoxSet, config: FitOptions, rows: Sequence[Row], shown: Fit
) -> Outcome:
    """`shown` is the fit of which pictures are made."""
    panels, files = box_panels(boxes.scored, shown[0], shown[1] or 0)
    result = Result(
        protocol=boxes.protocol,
        classes=boxes.classes,
        metric="ap50",
        audit=audit(model, boxes.evidence, sensor_names(config.sensor, config.data)),
        results=with_differences(rows),
        details={
            "training_images": len(boxes.train),
            "scored_images": len(boxes.scored),
            "scored_targets": sum(sample.targets for sample in boxes.scored),
            "level": boxes.level_for(model),
            "threshold": shown[1],
            "legend": LEGEND,
            **control_details([row["features"] for row in rows]),
        },
        panels=panels,
    )
    return Outcome(result, files)


def run(model: FrozenModel, config: Config, cache: Cache) -> Outcome:
    """Score the model and each control on the same draws of labelled images."""
    options = BoxOptions(**{name: getattr(config, name) for name in BoxOptions.model_fields})
    boxes = cache.data(options, partial(load_boxes, options)).with_scored()
    model, subset, most = (
        without_head(model),
        subset_of(boxes.scored, config.subset),
        len(boxes.train),
    )
    counts = sorted({most if shots == "all" else min(shots, most) for shots in config.shots})
    rows, shown = [], None
    for kind in ("model", *dict.fromkeys(usable_controls(config, _PUBLIC))):
        for count in counts:
            fits = [
                contest(kind, model, boxes, count, d, config, cache) for d in range(config.draws)
            ]
            rows.append(score_row(kind, count, fits, boxes, subset))
            shown = fits[0] if kind == "model" else shown
    assert shown is not None
    return outcome_of(model, boxes, config, rows, shown)

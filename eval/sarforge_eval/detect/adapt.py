"""`sarforge adapt` for boxes."""

from dataclasses import replace
from typing import Any

from pydantic import PositiveInt

from sarforge.core.settings import validate
from sarforge.errors import DataError
from sarforge.models.frozen import FrozenModel
from sarforge_eval.adapt.checkpoint import Fitted
from sarforge_eval.cache import Cache
from sarforge_eval.detect.data import held_out, load_boxes
from sarforge_eval.detect.fit import fit_detector, matches_of
from sarforge_eval.detect.probe import (
    Controls,
    FitOptions,
    contest,
    outcome_of,
    score_row,
    subset_of,
)


class Config(FitOptions):
    """The settings of `adapt` for boxes."""

    shots: PositiveInt | None = None
    """Learn from only this many images, drawn at random."""
    controls: Controls = ("cfar",)
    """Each of "random" and "imagenet" takes as long as the fit itself."""


def adapt_boxes(model: FrozenModel, finetune: bool, settings: dict[str, Any]) -> Fitted:
    """Fit a detector on the training images, and score it on the test or the validation split.

    Without either, the score is that of the held-out images, part-way through the fit.
    """
    config = validate(Config, settings | {"finetune": finetune}, "")
    boxes = load_boxes(config)
    drawn = boxes.drawn(config.shots or len(boxes.train), config.seed, 0)
    if not boxes.scored and not held_out(drawn, 0, 0)[1]:
        raise DataError(f"{boxes.name}: has too few boxes to hold some out. Label a few more.")
    subset, level = subset_of(boxes.scored, config.subset), boxes.level_for(model)
    fitted = fit_detector(
        model, drawn, boxes.classes, level, config.training, finetune, config.seed, boxes.validation
    )
    network = fitted.network
    words = f"{sum(sample.targets for sample in drawn):,} boxes in {len(drawn):,} images"
    if not boxes.scored:
        others = [sample for sample in drawn if sample not in fitted.held]
        boxes = replace(boxes, train=others, validation=fitted.held, protocol="by-image")
        words += ", those held out for the score among them"
    matches = matches_of(network, boxes.test, level) if boxes.test else fitted.matches
    assert matches is not None
    count = min(len(drawn), len(boxes.train))
    fits = {"model": (matches, network.config.threshold)} | {
        kind: contest(kind, model, boxes, count, 0, config, Cache()) for kind in config.controls
    }
    rows = [score_row(kind, count, [fit], boxes, subset) for kind, fit in fits.items()]
    outcome = outcome_of(model, boxes, config, rows, fits["model"])
    words += f", and keeps scores of {network.config.threshold:g} or more"
    images = [sample.image for sample in drawn]
    return Fitted(network, images, level, outcome.result, words, files=outcome.files)

"""A quick score on validation data, for probes during training and for ranking sweep trials.

No test split is ever used: labels and scores come from train/ and validation/ where both exist,
and otherwise from a split of the part that a plain evaluation would take its labels from.
"""

from typing import Literal, TypeVar

import numpy as np
from pydantic import Field, PositiveInt

from sarforge.models.frozen import FrozenModel
from sarforge_eval.datasets.chips import ChipOptions, Crop, load_chips
from sarforge_eval.datasets.scenes import SceneOptions, SceneSet, Target, load_scenes
from sarforge_eval.datasets.source import DataOptions, refuse_test_split
from sarforge_eval.detect.data import BoxOptions, load_boxes, with_targets_first
from sarforge_eval.detect.fit import fit_detector, matches_of
from sarforge_eval.detect.training import Training
from sarforge_eval.metrics import higher_is_better
from sarforge_eval.probes import despeckle
from sarforge_eval.probes.chips.draws import draw_labels
from sarforge_eval.probes.chips.features import normalised
from sarforge_eval.probes.chips.knn import knn_classifier
from sarforge_eval.probes.dense import heads
from sarforge_eval.probes.dense.features import FeatureStore
from sarforge_eval.probes.dense.scoring import scores_of, tally
from sarforge_eval.probes.dense.task import DenseConfig, Task

__all__ = ["METRICS", "ValidationConfig", "ValidationProbe", "higher_is_better"]

_SEGMENT, _HEIGHT = ("f1", "iou", "accuracy"), ("log_rmse", "rmse", "rel", "rel_log")
METRICS = {
    "knn": ("top1",),
    "segment": _SEGMENT,
    "height": _HEIGHT,
    "multitask": ("combined", *_SEGMENT, *_HEIGHT),
    "despeckle": ("held_out_nll",),
    "detect": ("ap50", "ap50_95"),
}
"""What each kind gives, its headline first. `combined` is f1 − log_rmse."""
_TARGETS: dict[str, tuple[Target, ...]] = {
    "segment": ("mask",),
    "height": ("height",),
    "multitask": ("mask", "height"),
}
Options = TypeVar("Options", bound=DataOptions)


class ValidationConfig(SceneOptions):
    """What is scored during training or a sweep. It never opens a test split."""

    kind: Literal["knn", "segment", "height", "multitask", "despeckle", "detect"] = "knn"
    shots: PositiveInt = 10
    """Labelled chips of each class, or for detection, labelled images."""
    draws: int = Field(20, ge=1, le=1000)
    crop: Crop = "auto"
    per_class: PositiveInt | None = 100
    """The most chips of each class to use from each split, or images to score a detector on."""
    steps: PositiveInt = 100
    """Of a linear head, for a model that has no head of its own. A detector takes three times."""
    windows: PositiveInt = 4
    """The most 256² windows to despeckle."""

    @property
    def metrics(self) -> tuple[str, ...]:
        return METRICS[self.kind]


class ValidationProbe:
    """Reads and checks its data when it is made."""

    def __init__(self, config: ValidationConfig) -> None:
        refuse_test_split(config.data)
        self.config = config
        if config.kind == "knn":
            chips = load_chips(self._as(ChipOptions), for_validation=True)
            self._draws = draw_labels(chips, [config.shots], config.draws, config.seed)
        elif config.kind == "despeckle":
            options = self._as(despeckle.Config).model_copy(update={"side": 256})
            self._patches = despeckle.load_patches(options, ("validation", "train"))
            despeckle.check_complex(self._patches, "the held-out likelihood needs")
        elif config.kind == "detect":
            self._boxes = load_boxes(self._as(BoxOptions), for_validation=True).with_scored()
        self._scenes = [
            load_scenes(config, target, for_validation=True)
            for target in _TARGETS.get(config.kind, ())
        ]

    def _as(self, schema: type[Options]) -> Options:
        shared = schema.model_fields.keys() & ValidationConfig.model_fields.keys()
        return schema(**{name: getattr(self.config, name) for name in shared})

    def score(self, model: FrozenModel) -> dict[str, float]:
        """The metrics of `config.metrics`, in that order."""
        if self.config.kind == "knn":
            chips = self._draws.chips
            features = normalised(model.embed_many(chips.images, chips.level_for(model)))
            row = self._draws.score(knn_classifier(features, chips), self.config.shots)
            return {"top1": row["top1"]}
        if self.config.kind == "despeckle":
            nlls = [despeckle.model_estimate(model, patch)[1] for patch in self._patches]
            return {"held_out_nll": float(np.mean(nlls))}
        if self.config.kind == "detect":
            return self._detection(model)
        scores = {k: v for scenes in self._scenes for k, v in self._dense(model, scenes).items()}
        if self.config.kind == "multitask":
            scores["combined"] = scores["f1"] - scores["log_rmse"]
        return {name: scores[name] for name in self.config.metrics}

    def _detection(self, model: FrozenModel) -> dict[str, float]:
        boxes, config = self._boxes, self.config
        level, training = boxes.level_for(model), Training(steps=3 * config.steps)
        drawn = boxes.drawn(config.shots, config.seed, 0)
        fitted = fit_detector(model, drawn, boxes.classes, level, training, seed=config.seed)
        scored = with_targets_first(boxes.scored)[: config.per_class]
        scores = matches_of(fitted.network, scored, level).average_precisions()
        return {name: scores[name] for name in config.metrics}

    def _dense(self, model: FrozenModel, scenes: SceneSet) -> dict[str, float]:
        store = FeatureStore(model, scenes.level_for(model))
        task = Task(store, scenes.train, scenes.classes, self._as(DenseConfig), self.config.seed)
        head = heads.own if heads.has_own_head(model, scenes.classes) else heads.linear
        return scores_of(tally([head(task)], scenes, store)[0][0])

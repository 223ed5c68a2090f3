"""Adapting to masks or heights: with any of the heads, or by fine-tuning."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from pydantic import Field, PositiveInt
from torch import Tensor

from sarforge.core.settings import Settings, validate
from sarforge.data.preprocess import measure
from sarforge.errors import ConfigError
from sarforge.inference.features import takes_channels
from sarforge.io.image import SarImage, Window
from sarforge.models.adapted import Adapted, DenseModel
from sarforge.models.frozen import FrozenModel
from sarforge.models.info import ModelInfo
from sarforge.nets.heads.dense import LAYERS
from sarforge.quadtree.config import QuadtreeConfig
from sarforge_eval.adapt.auto import AUTO
from sarforge_eval.adapt.auto.fit import fit_auto
from sarforge_eval.adapt.auto.scoring import score_auto
from sarforge_eval.adapt.checkpoint import Fitted, under_head
from sarforge_eval.adapt.splits import load_split
from sarforge_eval.cache import Cache
from sarforge_eval.datasets.scenes import Region, SceneSet, Target
from sarforge_eval.probes.dense.cells import LabelledCrops
from sarforge_eval.probes.dense.features import FeatureStore
from sarforge_eval.probes.dense.heads import pixel_loss
from sarforge_eval.probes.dense.run import Fitters, run_dense
from sarforge_eval.probes.dense.task import DenseConfig, Predictor, Task, fit_head
from sarforge_eval.probes.fitting import fit, seeded
from sarforge_eval.results import Outcome

DECODER, QUADTREE = "decoder", "quadtree"
HEADS = tuple(dict.fromkeys([AUTO, DECODER, *LAYERS, QUADTREE]))
_CROP = 128
_SET_HERE = ("heads", "fractions", "draws")
logger = logging.getLogger(__name__)


class Finetuning(Settings):
    """Backbone and head go on training together, after the head has been fitted alone."""

    steps: PositiveInt = 150
    batch: PositiveInt = 4
    """Crops of 128² pixels."""
    learning_rate: float = Field(1e-3, gt=0)
    """The head's peak rate. Pretrained weights get `pretrained_rate` times this."""
    pretrained_rate: float = Field(0.1, gt=0)


class Config(DenseConfig):
    """The settings of `adapt` for masks and heights."""

    training: Finetuning = Finetuning()
    quadtree: QuadtreeConfig = QuadtreeConfig()
    samples: int = Field(12_000, ge=1000, le=1_000_000)
    """About the most labelled pixels that the default head learns from."""


def adapt_dense(
    model: FrozenModel, target: Target, head: str, finetune: bool, settings: dict[str, Any]
) -> Fitted:
    """Score a head on held-out labels, and fit the one to save."""
    if given := [key for key in _SET_HERE if key in settings]:
        raise ConfigError(f"{given[0]}: adapt fits one head on every label. See `sarforge eval`.")
    if head == QUADTREE and (finetune or target == "height"):
        raise ConfigError("--head quadtree maps classes with a frozen network. Choose decoder.")
    if head == AUTO and finetune:
        raise ConfigError("--head auto needs a frozen network. Leave out --head or --finetune.")
    config = validate(Config, settings | {"fractions": 1}, "")
    scenes, regions = load_split(model, config, target)
    level = scenes.level_for(model)
    if head != QUADTREE:
        model.preprocessor.ordered(scenes.train[0].image)  # which refuses a stack of dates
    if head == AUTO:
        network, outcome = _chosen(model, scenes, regions, level, config)
    else:
        network, outcome = _probed(model, scenes, regions, level, config, head, finetune)
    images = list(dict.fromkeys(region.scene for region in regions))
    words = f"all {sum(int(region.known.sum()) for region in regions):,} labelled pixels of "
    words = (
        "a sample of " * (head == AUTO) + words + f"{len(images):,} scene{'s' * (len(images) != 1)}"
    )
    words += (
        " in train/" if regions is scenes.train else ", those held out for the score among them"
    )
    images = [model.preprocessor.ordered_stack(scene) for scene in images]
    return Fitted(network, images, level, outcome.result, words, outcome.files)


def _chosen(
    model: FrozenModel, scenes: SceneSet, regions: Sequence[Region], level: float, config: Config
) -> tuple[Adapted, Outcome]:
    """The default head on `regions`, and the scores of the one that `scenes.train` gives."""
    given = len(scenes.classes), level, config.samples, config.seed
    fitted = fit_auto(model.network, scenes.train, *given)
    outcome = score_auto(fitted, model, scenes, config, config.samples)
    if regions is not scenes.train:
        fitted = fit_auto(model.network, regions, *given)
    outcome.result.details["choice"] = fitted.choice
    network = under_head(
        model.network,
        [region.image for region in regions],
        name="adapted-pixels",
        head=fitted.head.config.model_dump(),
        margin=model.network.margin,
    )
    network.head.load_state_dict(fitted.head.state_dict())
    return network, outcome


def _probed(
    model: FrozenModel,
    scenes: SceneSet,
    regions: Sequence[Region],
    level: float,
    config: Config,
    head: str,
    finetune: bool,
) -> tuple[Adapted, Outcome]:
    """The same for a head of the probes."""
    if not scenes.classes and any((region.labels < 0).any() for region in regions):
        logger.warning(
            "Some heights are negative, and the %s head takes them for 0. The default head, "
            "without --head and --finetune, learns them.",
            head,
        )
    make = _quadtree if head == QUADTREE else partial(_finetuned if finetune else _frozen, head)
    scored: list[Adapted] = []

    def predictor(task: Task) -> Predictor:
        scored.append(make(task, config))
        return _predictor(scored[-1], level)

    # The frozen head is scored in any case, since the untrained control is paired with it.
    fits = takes_channels(model.network, len(scenes.train[0].image.data))
    frozen = DECODER if head == QUADTREE else head
    own: Fitters = {head if head == QUADTREE else f"finetuned {head}": predictor}
    outcome = run_dense(
        model,
        config.model_copy(update={"heads": (frozen,) if fits else ()}),
        Cache(),
        scenes,
        uncached=own if finetune or head == QUADTREE else None,
    )
    task = Task(FeatureStore(model, level), regions, scenes.classes, config, config.seed)
    return scored[0] if regions is scenes.train and scored else make(task, config), outcome


def _predictor(network: Adapted, level: float) -> Predictor:
    model = FrozenModel(network, ModelInfo(network={}, method="adapt"))

    def predict(image: SarImage) -> np.ndarray:
        maps = model.predict(replace(image, polarisations=()), level)
        return maps["height_m"][0] if "height_m" in maps else maps["probabilities"].argmax(0)

    return predict


def _frozen(head: str, task: Task, config: Config) -> DenseModel:
    fitted: Any = fit_head(head, task)
    network = under_head(
        task.model.network,
        [region.image for region in task.regions],
        name="adapted-dense",
        head=head,
        features=len(fitted.head.mean),
        class_count=len(task.classes),
    )
    network.head.load_state_dict(fitted.head.state_dict())
    return network


def _finetuned(head: str, task: Task, config: Config) -> DenseModel:
    """Batch norms keep their statistics, which a few crops would spoil."""
    network, training, error = _frozen(head, task, config), config.training, pixel_loss(task)
    images = [measure(region.image).levelled(task.level) for region in task.regions]
    shape = np.min([(_CROP, _CROP), *(region.labels.shape for region in task.regions)], 0).tolist()
    crops = LabelledCrops(task.regions, shape)

    def example() -> tuple[Tensor, Tensor]:
        index, row, col = crops.draw()
        window, labels = Window(row, col, *shape).slices, task.regions[index].labels
        return torch.from_numpy(images[index][:, *window]), torch.from_numpy(labels[window])

    def loss() -> Tensor:
        examples = zip(*(example() for _ in range(training.batch)), strict=True)
        pixels, labels = (torch.stack(part).to(task.model.device) for part in examples)
        return error(network.head(*network.head_inputs(pixels)), labels)

    rate = training.learning_rate
    rates = {network.backbone: rate * training.pretrained_rate, network.head: rate}
    with seeded(task.seed):
        fit(rates, loss, training.steps, "Fine-tuning")
    return network


def _quadtree(task: Task, config: Config) -> Adapted:
    from sarforge_eval.probes.quadtree.fit import fit_refiner  # imports numba

    refiner = fit_refiner(
        task.model, task.regions, task.classes, task.level, config.quadtree, seed=task.seed
    )
    network = under_head(
        task.model.network,
        [region.image for region in task.regions],
        name="adapted-quadtree",
        refiner=refiner.info.model_dump(),
        trees=len(refiner.forests[0].roots),
        nodes=[len(forest.feature) for forest in refiner.forests],
    )
    network.hold(refiner)
    return network

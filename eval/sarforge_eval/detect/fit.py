"""Fitting a detector to labelled images, with a threshold from images that it had not seen."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from sarforge.core.progress import progress
from sarforge.data.preprocess import measure
from sarforge.errors import DataError
from sarforge.inference.features import takes_channels
from sarforge.models.detector import Detector, DetectorConfig
from sarforge.models.frozen import FrozenModel
from sarforge.nets.heads.boxes import MULTIPLE
from sarforge_eval.detect.data import Sample, held_out
from sarforge_eval.detect.mosaic import Mosaics
from sarforge_eval.detect.scoring import LEAST_SCORE, Matches, match
from sarforge_eval.detect.training import Trainer, Training
from sarforge_eval.probes.fitting import seeded

_HELD_SHARE, _MOST_HELD = 0.2, 100
_STEPS_APART = 0.6
"""The share of the steps for which the held-out images are not learned from."""
_STEPS_PER_ROOT_TARGET, _LEAST_STEPS, _MOST_STEPS = 100, 200, 1300


@dataclass(frozen=True, eq=False)
class FittedDetector:
    """A detector, and the evidence for its threshold."""

    network: Detector
    held: Sequence[Sample]
    """The images on which its threshold was chosen."""
    matches: Matches | None
    """Its detections in them, before it had learned from them."""


def default_steps(targets: int) -> int:
    """More labels repay more steps, up to what a CPU does in minutes."""
    return min(max(round(_STEPS_PER_ROOT_TARGET * math.sqrt(targets)), _LEAST_STEPS), _MOST_STEPS)


def matches_of(network: Detector, samples: Sequence[Sample], level: float) -> Matches:
    """A detector's detections in labelled images, matched with the labels."""
    found = []
    with progress("Detecting", len(samples)) as update:
        for sample in samples:
            found.append(network.detect(sample.image, level, LEAST_SCORE))
            update(len(found))
    return match(found, [sample.boxes for sample in samples], network.config.class_count)


def untrained_detector(model: FrozenModel, samples: Sequence[Sample], classes: int) -> Detector:
    """A copy of the model's network under a new head."""
    backbone, channels = model.network, len(samples[0].image.data)
    if not takes_channels(backbone, channels):
        raise DataError(
            f"{samples[0].image.source}: has {channels} channels, and the model takes at most "
            f"{backbone.config.channels}. Choose some with --polarisations."
        )
    largest = max(s.boxes.sizes[s.boxes.counted].max(initial=1) for s in samples)
    config = DetectorConfig(
        backbone=backbone.config.model_dump(mode="json"),
        channels=channels,
        features={},
        class_count=classes,
        largest=math.ceil(largest),
    )
    network = Detector(config).to(model.device).eval()
    network.backbone.load_state_dict(backbone.state_dict())
    with torch.no_grad():
        maps = network.head_maps(torch.ones(1, channels, *[2 * MULTIPLE] * 2, device=model.device))
    network.reset_head({stride: cells.shape[1] for stride, cells in maps.items()})
    return network.to(model.device)


def _mosaics(
    samples: Sequence[Sample], level: float, side: int, rng: np.random.Generator
) -> Mosaics:
    images = [torch.from_numpy(np.abs(measure(s.image).pixels)) / level for s in samples]
    boxes = [s.boxes.transposed() if s.image.transposed else s.boxes for s in samples]
    return Mosaics(images, boxes, side, rng)


def fit_detector(
    model: FrozenModel,
    samples: Sequence[Sample],
    classes: Sequence[str],
    level: float,
    training: Training,
    finetune: bool = False,
    seed: int = 0,
    validation: Sequence[Sample] = (),
) -> FittedDetector:
    """The threshold is the one with the best F1 on `validation`.

    Without that, a fifth of `samples` is held out for most of the steps. It then gives the
    threshold, and joins the others. So one fit serves both to measure and to learn from all labels.
    """
    steps = training.steps or default_steps(sum(sample.targets for sample in samples))
    share = min(_HELD_SHARE, _MOST_HELD / len(samples))
    first, held = (samples, validation) if validation else held_out(samples, share, seed)
    pause = math.ceil(_STEPS_APART * steps) if held and not validation else steps
    rng, matches = np.random.default_rng(seed), None
    with seeded(seed):
        trainer = Trainer(
            untrained_detector(model, samples, len(classes)), training, steps, finetune
        )
        for part, end in ((first, pause), (samples, steps)):
            if end > trainer.done:
                mosaics = _mosaics(part, level, training.side, rng)
                with progress("Fine-tuning" if finetune else "Fitting", steps) as update:
                    while trainer.done < end:
                        loss = trainer.step(mosaics)
                        update(trainer.done, f"loss {loss:.2f}")
            if held and matches is None:
                matches = matches_of(trainer.averaged, held, level)
    network = trainer.averaged
    if matches:
        network.config = network.config.model_copy(update={"threshold": matches.best_threshold()})
    return FittedDetector(network, held, matches)

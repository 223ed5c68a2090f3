"""A checkpoint's weights, for a run whose classes or polarisations come in another order."""

import logging
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from sarforge.data.channels import Layout, order_as_in
from sarforge.io.labels.legend import match_classes
from sarforge.models.adapted import backbone_info
from sarforge.models.checkpoint import Checkpoint
from sarforge.nets import build_network

logger = logging.getLogger(__name__)


def _sized_by(key: str, checkpoint: Checkpoint) -> list[str]:
    """The weights whose shape follows that key of the network's config."""
    config: dict[str, Any] = checkpoint.info.network
    with torch.random.fork_rng(devices=[]):
        larger = build_network(config | {key: config[key] + 1}).state_dict()
    return [name for name, own in checkpoint.weights.items() if own.shape != larger[name].shape]


def _joins_channels(checkpoint: Checkpoint) -> bool:
    """Such a network gets its channels in one order, whatever the order of a run's data."""
    with torch.random.fork_rng(devices=[]):
        return build_network(checkpoint.info.network).joins_channels


def _backbone_of(adapted: Checkpoint) -> Checkpoint:
    info = backbone_info(adapted.info)
    pairs = ((name.partition("."), weight) for name, weight in adapted.weights.items())
    return Checkpoint(info, {rest: w for (part, _, rest), w in pairs if part == "backbone"})


def reordered_weights(
    checkpoint: Checkpoint, classes: Sequence[str], layouts: Sequence[Layout]
) -> dict[str, Tensor]:
    """Classifiers are matched by class name, and left out if the classes differ. The first layer
    is matched by polarisation. Of an adapted model, only the backbone is kept.
    """
    if "backbone" in checkpoint.info.network:
        checkpoint = _backbone_of(checkpoint)
    info, weights = checkpoint.info, dict(checkpoint.weights)
    if info.network.get("classes") and info.classes and classes:
        order = match_classes(classes, info.classes)
        if order is None:
            logger.warning(
                "train.init: its classes (%s) are not these, so the classifier starts untrained.",
                ", ".join(info.classes),
            )
        for name in _sized_by("classes", checkpoint) if order != list(range(len(classes))) else ():
            if order is None:
                del weights[name]
            else:  # two classes may share one logit, which then changes sign
                weights[name] = weights[name][order] if len(weights[name]) > 1 else -weights[name]
    width = info.network.get("channels", 1)
    sensors = info.data[-1].sensors.values() if info.data else ()
    before = [tuple(names) for sensor in sensors for names in sensor.get("polarisations", ())]
    orders = (order_as_in(layouts, names) for names in before if len(names) == width > 1)
    order = next(filter(None, orders), None)
    if order and order != sorted(order) and not _joins_channels(checkpoint):
        for name in _sized_by("channels", checkpoint):
            # A U-Net's last level also reads the image, after its other inputs.
            others, image = weights[name].split([weights[name].shape[1] - width, width], 1)
            weights[name] = torch.cat([others, image[:, order]], 1)
    return weights

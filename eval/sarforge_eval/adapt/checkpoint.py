"""From a backbone, a fitted head and the labelled images to a model that can be saved."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch

from sarforge.data import fingerprint
from sarforge.io.image import SarImage
from sarforge.models.adapted import Adapted, backbone_info
from sarforge.models.frozen import FrozenModel
from sarforge.models.info import FORMAT_VERSION, TrainingData
from sarforge.nets import build_network
from sarforge.nets.base import Network
from sarforge.version import VERSION
from sarforge_eval.datasets.source import digest_of
from sarforge_eval.results import Result


@dataclass(frozen=True, eq=False)
class Fitted:
    """An adapted network, with what its checkpoint says of its labels and scores."""

    network: Adapted
    images: Sequence[SarImage]
    """The whole chips or scenes whose labels the network has learned from."""
    level: float
    result: Result
    """The held-out scores."""
    labels: str
    """Which labels it has learned from, in words."""
    files: Mapping[str, bytes] = field(default_factory=dict)
    """The pictures that the result's panels name."""


def without_head(model: FrozenModel) -> FrozenModel:
    """The backbone of a model that was adapted before; any other model as it is."""
    if not isinstance(model.network, Adapted):
        return model
    return FrozenModel(model.network.backbone, backbone_info(model.info), model.fingerprints)


def under_head(backbone: Network, images: Sequence[SarImage], **config: Any) -> Any:
    """The adapted network of that config, with a copy of `backbone` and an untrained head."""
    config["backbone"] = backbone.config.model_dump(mode="json")
    config["channels"] = len(images[0].data)
    config["reads_phase"] = backbone.reads_phase and any(image.is_complex for image in images)
    with torch.random.fork_rng(devices=[]):
        network: Any = build_network(config)
    network.backbone.load_state_dict(backbone.state_dict())
    return network.to(next(backbone.parameters()).device).eval()


def adapted_model(
    base: FrozenModel, fitted: Fitted, sensor: str, settings: dict[str, Any], score: dict[str, Any]
) -> FrozenModel:
    """The labelled images are the last entry of its training data, and set its level.

    The rest of the base's record carries over, such as the origin and the licence of its weights.
    """
    images, channels = fitted.images, fitted.network.config.channels
    layouts = dict.fromkeys(image.polarisations or ("",) * channels for image in images)
    record = {
        "kind": "complex" if any(image.is_complex for image in images) else "amplitude",
        "channels": channels,
        "level": fitted.level,
        "samples": len(images),
        "polarisations": [list(names) for names in layouts],
        "range_axis": images[0].range_axis,
        "spacing": images[0].spacing,
        "labelled": True,
        "adapted": True,
    }
    labelled = TrainingData(digest=digest_of(images), samples=len(images), sensors={sensor: record})
    earlier = b"" if len(base.fingerprints) % fingerprint.LENGTH else base.fingerprints
    changes = {
        "format_version": FORMAT_VERSION,
        "network": fitted.network.config.model_dump(mode="json"),
        "method": "adapt",
        "classes": fitted.result.classes,
        "recipe": {"adapt": settings, "base": {"method": base.info.method, **base.info.recipe}},
        "data": (*base.info.data, labelled),
        # New fingerprints must not pass for a record of pretraining that left none.
        "data_is_known": base.info.data_is_known and bool(earlier or not base.info.data),
        "evaluations": (score,),
        "code_version": VERSION,
        "sha256": {},
    }
    fingerprints = earlier + b"".join(map(fingerprint.fingerprint, images))
    return FrozenModel(fitted.network, base.info.model_copy(update=changes), fingerprints)

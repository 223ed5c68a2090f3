"""Starting a new run from the weights of a frozen model."""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import replace

from torch import Tensor, nn

from sarforge import storage
from sarforge.errors import ModelError
from sarforge.methods.base import Method
from sarforge.models.checkpoint import Checkpoint, write_checkpoint
from sarforge.models.public_vit import converted_for, is_public_vit
from sarforge.models.reorder import reordered_weights
from sarforge.nets.backbones.vit import Vit
from sarforge_platform.train.initial import FOLDER, read_initial
from sarforge_platform.train.job import Job

_NAMED_LAYERS = 6
logger = logging.getLogger(__name__)


def initial_checkpoint(job: Job) -> Checkpoint | None:
    """The one that `train.init` names, if any."""
    init = job.recipe.train.init
    return None if init is None else read_initial(init, job.out)


def in_order_of(job: Job, checkpoint: Checkpoint) -> Checkpoint:
    """With its classes and polarisations where the run has them."""
    weights = reordered_weights(checkpoint, job.manifest.classes, job.layouts)
    return replace(checkpoint, weights=weights)


def keep_copy(job: Job, checkpoint: Checkpoint) -> None:
    """In the run's folder, since a name in a registry may move while the run lasts."""
    write_checkpoint(storage.join(job.out, FOLDER), checkpoint)


def _fitting(network: nn.Module, weights: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The most weights that fit by name and shape. Either network may be part of the other."""
    own = network.state_dict()

    def prefixes(names: Mapping[str, Tensor]) -> list[str]:
        return ["", *sorted({name.partition(".")[0] + "." for name in names})]

    def matches(theirs: str, ours: str) -> dict[str, Tensor]:
        renamed = {
            ours + n.removeprefix(theirs): w for n, w in weights.items() if n.startswith(theirs)
        }
        return {n: w for n, w in renamed.items() if n in own and own[n].shape == w.shape}

    options = (matches(theirs, ours) for theirs in prefixes(weights) for ours in prefixes(own))
    return max(options, key=_size)


def _size(weights: Mapping[str, Tensor]) -> int:
    return sum(weight.numel() for weight in weights.values())


def warm_start(method: Method, checkpoint: Checkpoint, ref: str) -> None:
    """At least half of the smaller network must carry over, or the two are not related.

    A public model goes whole into the stem that is made of it. A public ViT also starts a `vit`,
    with its input layer and positions converted.
    """
    stem = getattr(method.frozen().config, "public_stem", None)
    if stem is not None and stem == checkpoint.info.network.get("model"):
        for module in method.modules():
            if hasattr(module, "load_public"):
                module.load_public(checkpoint.weights)  # type: ignore[operator]
        return
    is_public = checkpoint.info.network["name"] in ("public", "timm")
    for network in method.warm_start_targets():
        weights, advice = checkpoint.weights, "Use the same network settings."
        if is_public and isinstance(network, Vit) and is_public_vit(weights):
            weights = converted_for(network, weights)
            advice = f"Set method.network.size={checkpoint.info.network['model']}."
        own = network.state_dict()
        fitting = _fitting(network, weights)
        if 2 * _size(fitting) < min(_size(own), _size(weights)):
            raise ModelError(
                f"train.init: the {checkpoint.info.network['name']} in {storage.redact(ref)} does "
                f"not fit this recipe's {network.config.name}. {advice}"
            )
        network.load_state_dict(fitting, strict=False)
    if untrained := _layers(own.keys() - fitting.keys()):
        logger.warning(
            "train.init gives %d%% of the weights. These start untrained: %s.",
            *(100 * _size(fitting) // _size(own), untrained),
        )
    if is_public and len(fitting) < len(weights):
        taken = {id(weight) for weight in fitting.values()}
        unused = _layers(name for name, weight in weights.items() if id(weight) not in taken)
        logger.warning("train.init: this network has no place for the public model's %s.", unused)


def _layers(names: Iterable[str]) -> str:
    """The first few of the layers that hold these weights."""
    layers = sorted({".".join(name.removeprefix("backbone.").split(".")[:2]) for name in names})
    more = len(layers) - _NAMED_LAYERS
    return ", ".join(layers[:_NAMED_LAYERS]) + f" and {more} more" * (more > 0)

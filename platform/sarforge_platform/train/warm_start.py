"""Starting a new run from the weights of a frozen model."""

import logging
from collections.abc import Mapping
from dataclasses import replace

from torch import Tensor, nn

from sarforge import storage
from sarforge.errors import ModelError
from sarforge.methods.base import Method
from sarforge.models.checkpoint import Checkpoint, write_checkpoint
from sarforge.models.reorder import reordered_weights
from sarforge_platform.train.initial import FOLDER, read_initial
from sarforge_platform.train.job import Job

logger = logging.getLogger(__name__)


def initial_checkpoint(job: Job) -> Checkpoint | None:
    init = job.recipe.train.init
    return None if init is None else read_initial(init, job.out)


def in_order_of(job: Job, checkpoint: Checkpoint) -> Checkpoint:
    """With its classes and polarisations where the run has them."""
    weights = reordered_weights(checkpoint, job.manifest.classes, job.layouts)
    return replace(checkpoint, weights=weights)


def keep_copy(job: Job, checkpoint: Checkpoint) -> None:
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

    A timm model goes whole into the stem that is made of it.
    """
    stem = getattr(method.frozen().config, "public_stem", None)
    if stem is not None and stem == checkpoint.info.network.get("model"):
        for module in method.modules():
            if hasattr(module, "load_public"):
                module.load_public(checkpoint.weights)  # type: ignore[operator]
        return
    for network in method.warm_start_targets():
        fitting, own = _fitting(network, checkpoint.weights), _size(network.state_dict())
        if 2 * _size(fitting) < min(own, _size(checkpoint.weights)):
            raise ModelError(
                f"train.init: the {checkpoint.info.network['name']} in {storage.redact(ref)} does "
                f"not fit this recipe's {network.config.name}. Use the same network settings."
            )
        network.load_state_dict(fitting, strict=False)
    if _size(fitting) < own:
        logger.warning(
            "train.init gives %.0f%% of the weights; the rest start untrained.",
            100 * _size(fitting) / own,
        )

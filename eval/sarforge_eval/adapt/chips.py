"""Adapting to classes of chips: a linear or a k-NN head, or fine-tuning."""

import logging
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from sarforge import storage
from sarforge.errors import ConfigError, DataError
from sarforge.inference.features import passes
from sarforge.io.polarisation import POLARISATIONS
from sarforge.models.adapted import ChipModel
from sarforge.models.frozen import FrozenModel
from sarforge.nets.heads.chips import LinearHead, NeighbourHead
from sarforge_eval.adapt.auto import AUTO
from sarforge_eval.adapt.auto.chips import chosen_head, score_chosen
from sarforge_eval.adapt.checkpoint import Fitted, under_head
from sarforge_eval.cache import Cache
from sarforge_eval.datasets.chips import ChipOptions, ChipSet, load_chips
from sarforge_eval.datasets.label_table import Entry
from sarforge_eval.datasets.listing import list_chips
from sarforge_eval.datasets.source import read_images
from sarforge_eval.probes import probe_config
from sarforge_eval.probes.chips.draws import draw_labels
from sarforge_eval.probes.chips.features import chip_features, embed
from sarforge_eval.probes.chips.linear import linear_head
from sarforge_eval.probes.chips.supervised import tuned_classifier
from sarforge_eval.suite import Probe, run_probe

HEADS = ("linear", AUTO, "knn")
_DEFAULTS = {"shots": "all", "draws": 1}
logger = logging.getLogger(__name__)


def adapt_chips(model: FrozenModel, head: str, finetune: bool, settings: dict[str, Any]) -> Fitted:
    """With `shots` or `per_class`, the saved head has just the labels of the one that is scored."""
    if finetune and head != "linear":
        raise ConfigError("--finetune trains the network under a linear head. Leave out --head.")
    if head == AUTO and "l2" in settings:
        raise ConfigError("l2: --head auto chooses the penalty itself. Give --head linear.")
    settings = dict(settings)
    kind, join = "finetune" if finetune else head, settings.pop("join", None)
    # Each control of fine-tuning trains a whole network, so only the untrained one is a default.
    defaults = _DEFAULTS | ({"controls": "pca,random"} if finetune else {})
    config: Any = probe_config("linear" if head == AUTO else kind, defaults | settings)
    if len(config.shots) != 1 or len(getattr(config, "k", [1])) != 1:
        raise ConfigError("One model is saved, so --shots and --k take one value each.")
    options = ChipOptions(**{name: getattr(config, name) for name in ChipOptions.model_fields})
    loaded, cache = load_chips(options), Cache()
    uses_all = config.shots == ("all",)
    chips = scored = cache.data(options, lambda: _held_out(loaded, config) if uses_all else loaded)
    join = _checked_join(join, model, chips, finetune)
    level, embedder = chips.level_for(model), _joined(model, chips) if join == "concat" else model
    if head == AUTO:
        result = score_chosen(embedder, config, cache).result
    else:
        result = run_probe(embedder, Probe(kind, kind, config), cache=cache).result

    labelled = draw_labels(chips, config.shots, 1, config.seed).labelled(config.shots[0])[0]
    words = f"the {len(labelled):,} chips that the score was taken with"
    if uses_all and not config.per_class and (more := _not_for_testing(chips, config)):
        chips = _with(chips, more, config)
        labelled, words = chips.train, f"all {len(chips.train):,} labelled chips"
        words += ", those held out for the score among them"
    images = [model.preprocessor.ordered(chips.whole[index]) for index in labelled]
    sides = [max(image.data.shape[1:]) for image in images]
    shared = {
        "name": "adapted-chips",
        "head": "linear" if head == AUTO else head,
        "class_count": len(chips.classes),
        "crop": chips.crop,
        "largest": max(sides),
        "smallest": min(sides),
        "join": join,
    }
    network: ChipModel
    if finetune:
        backbone, layer, square = _finetuned(model, chips, labelled, config, level)
        shared |= {"features": layer.in_features, "normalised": False, "square": square}
        network = under_head(backbone, images, **shared)
        network.head.load_state_dict(layer.state_dict())
        return Fitted(network, images, level, result, words)
    features = chip_features("model", embedder, scored, cache)
    if added := chips.images[len(features) :]:
        features = np.concatenate([features, embed(embedder, added, level, "Features")])
    fitted: torch.nn.Module
    if head == AUTO:
        fitted, result.details["choice"] = chosen_head(features, chips, labelled)
    elif head == "linear":
        fitted = linear_head(features, chips, labelled, config.l2)
    else:
        shared |= {"known": len(labelled), "k": config.k[0]}
        known, labels = (torch.from_numpy(array[labelled]) for array in (features, chips.labels))
        fitted = NeighbourHead(known, labels, len(chips.classes), config.k[0])
    network = under_head(model.network, images, features=features.shape[1], **shared)
    network.head.load_state_dict(fitted.state_dict())
    return Fitted(network, images, level, result, words)


def _checked_join(join: str | None, model: FrozenModel, chips: ChipSet, finetune: bool) -> str:
    """By default polarisations are averaged. A mean of other bands would lose their order."""
    if join not in (None, "mean", "concat"):
        raise ConfigError(f"--join: is mean or concat, not '{join}'.")
    image = model.preprocessor.ordered(chips.whole[0])
    if passes(model.network, len(image.data)) == 1:
        return "mean"
    if finetune and join == "concat":
        raise ConfigError("--join concat needs a frozen network. Leave out --finetune.")
    names = set(image.polarisations).intersection(POLARISATIONS)
    if join or len(names) == len(image.data):
        return join or "mean"
    if finetune:
        logger.warning(
            "--finetune averages the features of a chip's bands, so the order of its dates is lost."
        )
    return "mean" if finetune else "concat"


def _joined(model: FrozenModel, chips: ChipSet) -> FrozenModel:
    """The model whose embedding has those of a chip's channels side by side."""
    unused = {"head": "linear", "features": 1, "class_count": 2, "largest": 1}
    image = model.preprocessor.ordered(chips.whole[0])
    network = under_head(model.network, [image], name="adapted-chips", join="concat", **unused)
    info = model.info.model_copy(update={"network": network.config.model_dump(mode="json")})
    joined = FrozenModel(network, info, model.fingerprints)
    joined.preprocessor = model.preprocessor
    return joined


def _held_out(chips: ChipSet, options: ChipOptions) -> ChipSet:
    """Chips that come without a split get one: a seeded third of each class is scored."""
    if chips.test is not chips.train:
        return chips
    name, count = Counter(entry.label for entry in chips.entries).most_common()[-1]
    if count < 2:
        raise DataError(
            f"{storage.redact(options.data)}: the class '{name}' has one chip, and needs one to "
            "learn from and one to score. Label more, or remove the class."
        )
    rng, scored = np.random.default_rng(options.seed), list[int]()
    for label in range(len(chips.classes)):
        members = rng.permutation(np.flatnonzero(chips.labels == label))
        scored += members[: max(1, len(members) // 3)].tolist()
    return replace(chips, train=np.setdiff1d(chips.train, scored), test=np.sort(scored))


def _not_for_testing(chips: ChipSet, options: ChipOptions) -> list[Entry]:
    """The chips that were scored or left out, but belong to no test split."""
    used = {chips.entries[index] for index in chips.train}
    by_angle = chips.protocol in ("mstar-soc", "mstar-depression")
    return [
        entry
        for entry in list_chips(options.data)
        if entry not in used and entry.label in chips.classes and entry.split != "test"
        if not (by_angle and entry.depression_deg not in (None, 17))
    ]


def _with(chips: ChipSet, more: list[Entry], options: ChipOptions) -> ChipSet:
    """The set whose `train` has these chips too."""
    unread = sorted(set(more).difference(chips.entries))
    entries, whole = [*chips.entries, *unread], list(chips.whole)
    if unread:
        whole += [image.oriented() for image in read_images([e.uri for e in unread], options)]
    places = {entry: index for index, entry in enumerate(entries)}
    train = np.union1d(chips.train, [places[entry] for entry in more])
    return replace(chips, entries=entries, whole=whole, train=train)


def _finetuned(
    model: FrozenModel, chips: ChipSet, labelled: np.ndarray, config: Any, level: float
) -> tuple[Any, LinearHead, int | None]:
    """The trained backbone; its batch norm and linear layer as one; the side that chips took."""
    rate, images = config.training.pretrained_rate, list(chips.images)
    classifier = tuned_classifier(model, images, chips, config.training, rate, level)
    tuned: Any = classifier.fitted(labelled).requires_grad_(False)
    norm, layer = tuned.head
    weight = layer.weight * torch.rsqrt(norm.running_var + norm.eps)
    is_squared = len({image.data.shape for image in images}) > 1
    rows, cols = classifier.inputs.shape[-2:]
    head = LinearHead.of(weight, layer.bias - weight @ norm.running_mean)
    return tuned.body, head, rows if is_squared and rows == cols else None

"""Stock public models, by name or from a folder (see docs/models.md)."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from torch import Tensor

from sarforge import storage
from sarforge.core.settings import validate
from sarforge.errors import ModelError
from sarforge.models import dinov2
from sarforge.models.frozen import FrozenModel
from sarforge.models.hub import CARD, CONFIG, HF, WEIGHTS, hub_file, public_config, stated_licence
from sarforge.models.hub import TIMM as TIMM
from sarforge.models.import_lite0 import LITE0 as LITE0
from sarforge.models.import_lite0 import LITE0_CREDIT as LITE0_CREDIT
from sarforge.models.import_lite0 import LITE0_PACKAGE as LITE0_PACKAGE
from sarforge.models.import_lite0 import holds_lite0 as holds_lite0
from sarforge.models.import_lite0 import import_lite0 as import_lite0
from sarforge.models.import_lite0 import untrained_timm
from sarforge.models.info import ModelInfo
from sarforge.models.registry.cache import keep
from sarforge.nets.backbones.public_model import PublicConfig, PublicModel
from sarforge.nets.backbones.timm_model import load_timm_weights, read_weights

_HUB_IN_TIMM, _FOLDER_IN_TIMM = ("hf-hub:", "hf_hub:"), "local-dir:"
_DINOV2_OWNER, _DINOV2_LICENCE = "facebook/dinov2-", "apache-2.0"


def load_public(ref: storage.Uri, download: bool = True) -> FrozenModel:
    """Load `hf:OWNER/NAME`, `timm:NAME`, or a folder that timm or transformers wrote.

    `timm:NAME:FILE.safetensors` takes the weights from a file, and `timm:NAME:random` leaves them
    random. Without `download`, a model that is not in the hub's cache raises `NotCachedError`.
    """
    text = str(ref)
    if text.startswith(HF):
        return _from_hub(text.removeprefix(HF), download)
    if not text.startswith(TIMM):
        return _from_folder(ref)
    name = text.removeprefix(TIMM)
    if name.startswith(_HUB_IN_TIMM):
        return _from_hub(name.partition(":")[2], download)
    if name.startswith(_FOLDER_IN_TIMM):
        return _from_folder(name.removeprefix(_FOLDER_IN_TIMM))
    name, _, file = name.partition(":")
    return _from_timm(name, file, download)


def as_checkpoint(ref: storage.Uri) -> str:
    """A local checkpoint folder that holds the public model, for commands that need its files."""
    with TemporaryDirectory() as folder:
        load_public(ref).save(folder)
        return keep({file.name: file.read_bytes() for file in Path(folder).iterdir()})


def load_timm(ref: str) -> FrozenModel:
    """`timm:NAME[:FILE|:random]` as a one-channel `TimmModel`, which embeds by its last layer.

    `sarforge.load` gives the same weights in a network whose features serve SAR better.
    """
    public = load_public(ref if ref.startswith(TIMM) else TIMM + ref)
    model = untrained_timm(public.info.network["model"], public.info.credit)
    _fill(model, public.network.state_dict(), ref)
    return model


def as_public(model: FrozenModel) -> FrozenModel | None:
    """A public model as it is, the weights of a `TimmModel` as one, and None for any other."""
    if model.info.network["name"] != "timm":
        return model if isinstance(model.network, PublicModel) else None
    public = _untrained(model.info.network["model"], {}, "network")
    _fill(public, model.network.state_dict(), "network")
    return FrozenModel(
        public.network, model.info.model_copy(update={"network": public.info.network})
    )


def _untrained(name: str, sizes: Mapping[str, Any], origin: str) -> FrozenModel:
    config = validate(PublicConfig, {"model": name, "sizes": sizes}, origin)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(1)  # the untrained control takes 0
        network = PublicModel(config)
    info = ModelInfo(network=network.config.model_dump(mode="json"), method="public")
    return FrozenModel(network, info)


def _fill(model: FrozenModel, weights: Mapping[str, Tensor] | storage.Uri, origin: str) -> None:
    weights = weights if isinstance(weights, Mapping) else read_weights(weights)
    if dinov2.is_from_transformers(weights):
        with suppress(KeyError, RuntimeError):  # what is amiss is then named below
            weights = dinov2.in_timm_names(weights)
    load_timm_weights(model.network.backbone, weights, origin)


def _credited(model: FrozenModel, name: str, credit: str) -> FrozenModel:
    model.info.data_is_known, model.info.public_weights, model.info.credit = False, name, credit
    return model


def _terms(licence: str | None) -> str:
    if not licence:
        return "No licence is stated with them: ask their authors before you use or share them."
    name = "Apache-2.0" if licence.casefold() == "apache-2.0" else licence
    return f"Licence: {name}{', which forbids commercial use' * ('-nc' in name.casefold())}."


def _from_timm(name: str, file: str, download: bool) -> FrozenModel:
    ref = TIMM + name
    model = _untrained(name, {}, ref)
    if file == "random":
        return model
    if name == LITE0 and file and holds_lite0(file):
        _fill(model, import_lite0(file).network.state_dict(), storage.redact(file))
        return _credited(model, ref, LITE0_CREDIT)
    defaults: dict[str, Any] = model.network.backbone.pretrained_cfg  # type: ignore[union-attr,assignment]
    tagged = ".".join(filter(None, (defaults["architecture"], defaults.get("tag"))))
    terms = _terms(defaults.get("license"))
    if file:
        _fill(model, file, storage.redact(file))
        credit = f"Weights from a file, whose terms may differ from those of timm's {tagged}."
        return _credited(model, ref, f"{credit} {terms}")
    others = f"Or give a file as {ref}:FILE.safetensors, or random weights as {ref}:random."
    if not defaults.get("hf_hub_id"):
        raise ModelError(f"{ref}: has no weights on the hub. Choose another model. {others}")
    try:
        weights = hub_file(defaults["hf_hub_id"], WEIGHTS, download)
    except ModelError as error:
        raise type(error)(f"{error} {others}") from None
    _fill(model, weights, ref)
    return _credited(model, ref, f"Weights of timm's {tagged}. {terms}")


def _architecture(config: Mapping[str, Any] | None, origin: str) -> tuple[str, dict[str, Any]]:
    """timm's name and sizes for the network that a config.json describes."""
    try:
        if config and config.get("model_type") in dinov2.MODEL_TYPES:
            return dinov2.architecture(config)
        if config and "architecture" in config:
            sizes = dict(config.get("model_args") or {})
            if sizes.pop("in_chans", 3) != 3:
                raise ModelError(
                    f"{origin}: does not take colour pictures. If SARForge exported it, give the "
                    "checkpoint that it came from."
                )
            sizes.pop("num_classes", None)
            return str(config["architecture"]), sizes
    except (KeyError, TypeError, ValueError) as error:
        raise ModelError(f"{origin}: its {CONFIG} is incomplete or wrong ({error}).") from None
    kind = f"a '{config['model_type']}' model" if config else "no model of timm or transformers"
    raise ModelError(
        f"{origin}: its {CONFIG} describes {kind}. DINOv2 and all of timm's models can be loaded, "
        "and timm has copies of most others: look for it as hf:timm/NAME."
    )


def _listed_licence(config: Mapping[str, Any]) -> str | None:
    """What a timm model's config says, or else what timm lists for its name and tag."""
    from timm.models import get_pretrained_cfg

    with suppress(AttributeError, KeyError, RuntimeError):
        defaults = config["pretrained_cfg"]
        tagged = f"{config['architecture']}.{defaults.get('tag')}"
        return defaults.get("license") or getattr(get_pretrained_cfg(tagged), "license", None)
    return None


def _from_hub(repository: str, download: bool) -> FrozenModel:
    ref = HF + repository
    config = public_config(Path(hub_file(repository, CONFIG, download)).parent)
    model = _untrained(*_architecture(config, ref), ref)
    _fill(model, hub_file(repository, WEIGHTS, download), ref)
    if repository.startswith(_DINOV2_OWNER):
        credit = f"Weights of {repository}: DINOv2, by Meta AI (Oquab et al., 2023)."
        return _credited(model, ref, f"{credit} {_terms(_DINOV2_LICENCE)}")
    # Another's model may carry the licence of the timm model that it began as, in its config.
    licence = _listed_licence(config or {}) if repository.startswith("timm/") else None
    with suppress(ModelError):
        licence = licence or stated_licence(hub_file(repository, CARD, download))
    return _credited(model, ref, f"Weights of {repository}. {_terms(licence)}")


def _from_folder(folder: storage.Uri) -> FrozenModel:
    origin, config = storage.redact(folder), public_config(folder) or {}
    name, sizes = _architecture(config, origin)
    model = _untrained(name, sizes, origin)
    if not storage.exists(weights := storage.join(folder, WEIGHTS)):
        raise ModelError(f"{origin}: has no {WEIGHTS}. Pickled weights are not read.")
    _fill(model, weights, storage.redact(weights))
    licence = stated_licence(storage.join(folder, CARD)) or _listed_licence(config)
    terms = _terms(licence)
    if not licence and config.get("model_type") in dinov2.MODEL_TYPES:
        terms = "The folder states no licence. That of Meta AI's DINOv2 weights is Apache-2.0."
    label = storage.redact(storage.absolute(folder)).rpartition("/")[2]
    return _credited(model, TIMM + name, f"Weights of {name}, from the folder {label}. {terms}")

"""Where a model reference points: a checkpoint, a run, a registry, a link or a public model."""

import os
import re

from sarforge import storage
from sarforge.errors import ModelError
from sarforge.models.hub import is_public_name, public_config
from sarforge.models.registry.cache import pull
from sarforge.models.registry.links import is_link, pull_link
from sarforge.models.registry.names import NAME, parse_reference
from sarforge.models.registry.release import FILES
from sarforge.models.registry.store import Registry

_CONFIG, _RUN = "config.json", "run.json"
_FOREIGN_WEIGHTS = re.compile(r".*\.(pt|pth|ckpt|tar|safetensors|onnx)")


def _checkpoint_at(ref: storage.Uri) -> str | None:
    root = storage.absolute(ref)
    parent, _, last = root.rpartition("/")
    for folder in [parent] if last in FILES else [storage.join(root, "model"), root]:
        if storage.exists(storage.join(folder, _CONFIG)):
            return folder
    return None


def is_name(ref: storage.Uri) -> bool:
    """Whether `ref` is for a registry. A model or a run in the working folder comes first."""
    if not isinstance(ref, str) or "/" in ref or not NAME.fullmatch(ref.partition("@")[0]):
        return False
    if _FOREIGN_WEIGHTS.fullmatch(ref) and storage.exists(ref):
        return False
    return _checkpoint_at(ref) is None and not storage.exists(storage.join(ref, _RUN))


def public_ref(ref: storage.Uri) -> str | None:
    """What `models.public.load_public` takes, if `ref` is a public model's name or folder."""
    if is_public_name(ref):
        return os.fspath(ref)
    if not os.fspath(ref).strip() or is_link(os.fspath(ref).strip()):
        return None
    folder = _checkpoint_at(ref)
    return folder if folder and public_config(folder) else None


def resolve(ref: storage.Uri, registry: storage.Uri | None = None) -> str:
    """The checkpoint folder that `ref` means. A name, link or public model is cached first."""
    text = os.fspath(ref)
    if not text.strip():
        raise ModelError("The model reference is empty. Give a checkpoint, a run or a name.")
    if is_link(text.strip()):
        return pull_link(text.strip())
    if public := public_ref(ref):
        from sarforge.models.public import as_checkpoint  # imports torch

        return as_checkpoint(public)
    if is_name(ref):
        return pull(Registry(registry), parse_reference(text))[1]
    if folder := _checkpoint_at(ref):
        return folder
    raise ModelError(f"{storage.redact(ref)}: {_why_no_model(storage.absolute(ref))}")


def _why_no_model(root: str) -> str:
    if any(storage.exists(storage.join(run, _RUN)) for run in (root, root.removesuffix("/model"))):
        return "this run has not finished, so it has no model. Its command again will resume it."
    if not storage.exists(root):
        return (
            "no such checkpoint or run. A model in a registry is name[@version], "
            "in lower case and without a slash, and a public one hf:OWNER/NAME or timm:NAME."
        )
    if not storage.is_folder(root):
        return (
            "is a file, and a checkpoint is a folder. Unpack it if it is a shared zip; "
            "`sarforge models import` converts others' weights."
        )
    names = storage.list_names(root)
    if "versions" in names:
        name = root.rpartition("/")[2]
        return f"is part of a registry. Write {name}[@version], and set SARFORGE_REGISTRY."
    if FILES[0] in names:
        return f"has no {_CONFIG}, so the checkpoint is incomplete. Copy it again."
    return f"holds no model: neither {_CONFIG} nor model/{_CONFIG} is there."

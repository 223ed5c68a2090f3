"""Files of public models, from the Hugging Face hub, its cache or a folder. Imports no torch."""

import json
import os
import re
from contextlib import suppress
from typing import Any

from sarforge import storage
from sarforge.errors import ModelError, StorageError

HF, TIMM = "hf:", "timm:"
CONFIG, WEIGHTS, CARD = "config.json", "model.safetensors", "README.md"
_REPOSITORY = re.compile(r"(\w[\w.-]*/\w[\w.-]*)(?:@(\w[\w./-]*))?", re.ASCII)


class NotCachedError(ModelError):
    """A public model is not on this machine, and was not or could not be downloaded."""


def is_public_name(ref: storage.Uri) -> bool:
    """True for `hf:OWNER/NAME` and `timm:NAME`. `hf://` is a URI, and no such name."""
    text = os.fspath(ref)
    return text.startswith((HF, TIMM)) and not text.startswith("hf://")


def public_config(folder: storage.Uri) -> dict[str, Any] | None:
    """The config of a folder that timm or transformers wrote, or None for any other."""
    with suppress(StorageError, ValueError):
        config = json.loads(storage.read_bytes(storage.join(folder, CONFIG)))
        if isinstance(config, dict) and config.keys() & {"architecture", "model_type"}:
            return config
    return None


def hub_file(repository: str, name: str, download: bool = True) -> str:
    """The local path of a file of `OWNER/NAME[@REVISION]`.

    A file in the cache is used without asking the hub, so that it stays the same, and so that a
    closed network causes no wait.
    """
    import huggingface_hub as hub

    if not (match := _REPOSITORY.fullmatch(repository)) or ".." in repository or "--" in repository:
        raise ModelError(f"{HF}{repository}: write hf:OWNER/NAME, as in hf:facebook/dinov2-small.")
    repo, revision = match.groups()
    if isinstance(cached := hub.try_to_load_from_cache(repo, name, revision=revision), str):
        return cached
    if not download:
        raise NotCachedError(f"{HF}{repository}: is not in the Hugging Face cache.")
    try:
        # One request first, since a download tries for minutes to reach a hub that is away.
        hub.get_hf_file_metadata(hub.hf_hub_url(repo, name, revision=revision))
        return hub.hf_hub_download(repo, name, revision=revision)
    except Exception as error:  # the hub's client and its HTTP library raise many kinds
        raise _failure(repository, name, error) from None


def is_cached(repository: str) -> bool:
    """True if the model loads without a download."""
    try:
        return all(hub_file(repository, name, download=False) for name in (CONFIG, WEIGHTS))
    except NotCachedError:
        return False


def _failure(repository: str, name: str, error: Exception) -> ModelError:
    from huggingface_hub import errors

    if isinstance(error, errors.EntryNotFoundError) and hasattr(error, "response"):
        return ModelError(f"{HF}{repository}: has no {name}. Pickled weights are not read.")
    if isinstance(error, errors.RepositoryNotFoundError | errors.RevisionNotFoundError):
        return ModelError(
            f"{HF}{repository}: the hub has no such model, or it needs a token in HF_TOKEN."
        )
    return NotCachedError(
        f"{HF}{repository}: is not in the cache, and the Hugging Face hub did not give it "
        f"({type(error).__name__}). On a machine that reaches the hub, run `hf download "
        f"{repository.replace('@', ' --revision ')} {CONFIG} {WEIGHTS} {CARD} --local-dir FOLDER`. "
        "Copy FOLDER here, and give its path as the model."
    )


def stated_licence(card: storage.Uri) -> str | None:
    """The licence in the header of a model card, if there is one."""
    with suppress(StorageError):
        text = storage.read_bytes(card).decode("utf-8-sig", errors="replace").replace("\r", "")
        header = text.split("---\n")[1] if text.startswith("---\n") else ""
        for key in ("license_name", "license"):
            if found := re.search(rf"^{key}:[ \t]*(?:\n\s*- )?['\"]?(\w[\w.+ -]*)", header, re.M):
                return found[1].strip()
    return None

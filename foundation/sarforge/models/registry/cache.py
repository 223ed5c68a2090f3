"""Pulling models into this machine's cache, and serving them from it when the registry is away."""

import logging
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from sarforge import storage
from sarforge.errors import ModelError, StorageError
from sarforge.models.registry.names import LATEST, Reference
from sarforge.models.registry.release import FILES, Release, checksum, digest_of, read_release
from sarforge.models.registry.store import Registry

CACHE_VARIABLE, OFFLINE_VARIABLE = "SARFORGE_CACHE", "SARFORGE_OFFLINE"
logger = logging.getLogger(__name__)


def _root() -> str:
    default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "sarforge")
    root = os.environ.get(CACHE_VARIABLE) or default
    if storage.is_remote(root):
        raise ModelError(f"{CACHE_VARIABLE}: {storage.redact(root)} is not a local folder.")
    return storage.absolute(root)


def _is_offline() -> bool:
    return os.environ.get(OFFLINE_VARIABLE, "").lower() not in ("", "0", "false", "no")


def _offline_error(label: object) -> ModelError:
    return ModelError(
        f"{label}: the cache {_root()} has no whole copy, and {OFFLINE_VARIABLE} is set. "
        "Unset it and pull the model."
    )


def _folder(digest: str) -> str:
    return storage.join(_root(), "models", digest)


def cached_copy(digest: str) -> str | None:
    """The cache's folder for `digest`, if every file in it is as it was published."""
    folder = _folder(digest)
    with suppress(StorageError):
        checksums = {f: checksum(storage.read_bytes(storage.join(folder, f))) for f in FILES}
        if digest_of(checksums) == digest:
            return folder
    return None


def cached(digest: str, label: str, download: Callable[[], dict[str, bytes]]) -> str:
    """The cache's folder for `digest`. `download` gives its verified files, if they are needed."""
    if folder := cached_copy(digest):
        return folder
    if _is_offline():
        raise _offline_error(label)
    return _written(digest, download())


def keep(files: dict[str, bytes]) -> str:
    """The cache's folder for a checkpoint that was made on this machine."""
    digest = digest_of({file: checksum(files[file]) for file in FILES})
    return cached_copy(digest) or _written(digest, files)


def _written(digest: str, files: dict[str, bytes]) -> str:
    for file in FILES:
        storage.write_bytes(storage.join(_folder(digest), file), files[file])
    return _folder(digest)


def _memo(registry: Registry, reference: Reference) -> str:
    """Where the cache keeps what `reference` meant when it was last pulled."""
    key = checksum(os.fsencode(str(registry)))[:16]
    return storage.join(_root(), "references", key, f"{reference}.json")


def _remembered(registry: Registry, reference: Reference) -> Release | None:
    with suppress(StorageError, ModelError):
        return read_release(_memo(registry, reference))
    return None


def look_up(registry: Registry, reference: Reference) -> Release:
    """The registry is asked even for a numbered version: it may have been emptied and refilled."""
    remembered = _remembered(registry, reference)
    if _is_offline():
        if remembered is None:
            raise _offline_error(reference)
        return remembered
    if remembered is None:
        return registry.release(reference)
    try:
        if not storage.is_remote(registry.uri) and not storage.exists(registry.uri):
            raise StorageError(f"{registry}: no such folder.")
        with storage.one_try():
            return registry.release(reference)
    except StorageError as error:
        logger.warning("Using the cached %s for %s. %s", remembered.ref, reference, error)
        return remembered


def pull(registry: Registry, reference: Reference) -> tuple[Release, str]:
    """The version that `reference` means, and a local checkpoint folder that holds it."""
    release = look_up(registry, reference)
    folder = cached(
        release.digest, release.ref, lambda: {f: registry.read_file(release, f) for f in FILES}
    )
    meanings = {reference, Reference(release.name, release.version)}
    newest = _remembered(registry, Reference(release.name, LATEST))
    if newest and newest.version < release.version:
        meanings.add(Reference(release.name, LATEST))
    for meaning in meanings:
        # A cache that is whole stays usable when it is mounted read-only.
        if _remembered(registry, meaning) != release:
            with suppress(StorageError):
                storage.write_bytes(_memo(registry, meaning), release.encode())
    return release, folder

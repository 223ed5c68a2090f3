"""A registry's layout, and reading and writing it.

NAME/files/DIGEST/      an ordinary checkpoint, under the checksum of its files
NAME/versions/N.json    a `Release`; creating it, only if absent, is what publishes
NAME/aliases/ALIAS.json an `Alias`; the one thing that is ever overwritten
"""

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from sarforge import storage
from sarforge.errors import ModelError, NotFoundError, suggest
from sarforge.models.registry.names import LATEST, NAME, Reference, check_alias, check_name
from sarforge.models.registry.release import (
    FILES,
    Alias,
    Release,
    checksum,
    read_alias,
    read_release,
)

REGISTRY_VARIABLE = "SARFORGE_REGISTRY"


class Registry:
    """Numbered versions of named models, in a folder or a bucket."""

    def __init__(self, uri: storage.Uri | None = None) -> None:
        """By default $SARFORGE_REGISTRY, and failing that a folder of this user's."""
        uri = uri or os.environ.get(REGISTRY_VARIABLE)
        if not uri:
            home = os.environ.get("XDG_DATA_HOME") or "~/.local/share"
            uri = Path(home, "sarforge", "registry")
        self.uri = storage.absolute(uri)

    def __str__(self) -> str:
        return storage.redact(self.uri)

    def path(self, name: str, *parts: str) -> str:
        return storage.join(self.uri, check_name(name), *parts)

    def names(self) -> list[str]:
        candidates = filter(NAME.fullmatch, storage.list_names(self.uri))
        return [name for name in candidates if self.versions(name)]

    def _records(self, name: str, folder: str) -> list[str]:
        files = storage.list_names(self.path(name, folder))
        return [file.removesuffix(".json") for file in files if file.endswith(".json")]

    def versions(self, name: str) -> list[int]:
        stems = self._records(name, "versions")
        return sorted(int(stem) for stem in stems if re.fullmatch("[1-9][0-9]*", stem))

    def aliases(self, name: str) -> dict[str, int]:
        """The version behind each alias, `latest` included."""
        stored = filter(NAME.fullmatch, self._records(name, "aliases"))
        aliases = {a: read_alias(self.path(name, "aliases", f"{a}.json")).version for a in stored}
        return aliases | {LATEST: self._latest(name)}

    def _latest(self, name: str) -> int:
        if versions := self.versions(name):
            return versions[-1]
        names = self.names()
        hint = suggest(name, names) if names else "It is empty."
        raise ModelError(
            f"{name}: no such model in the registry {self}. {hint} "
            f"Name another registry with --registry or {REGISTRY_VARIABLE}."
        )

    def release(self, reference: Reference) -> Release:
        name, version = reference
        try:
            if version == LATEST:
                version = self._latest(name)
            elif isinstance(version, str):
                version = read_alias(self.path(name, "aliases", f"{version}.json")).version
            uri = self.path(name, "versions", f"{version}.json")
            release = read_release(uri)
        except NotFoundError:
            known = [*map(str, self.versions(name)), *self.aliases(name)]
            raise ModelError(
                f"{reference}: no such version in the registry {self}. It has {', '.join(known)}."
            ) from None
        if (release.name, release.version) != (name, version):
            raise ModelError(
                f"{storage.redact(uri)}: describes {release.ref}, so it was moved or edited. "
                "Put it back, and publish the model again to give it another name."
            )
        return release

    def read_file(self, release: Release, file: str) -> bytes:
        uri = self.path(release.name, "files", release.digest, file)
        fix = "The registry's copy is damaged: publish the same model again to mend it."
        for _ in range(2):  # once more, in case only the transfer went wrong
            try:
                content = storage.read_bytes(uri)
            except NotFoundError:
                raise ModelError(f"{storage.redact(uri)}: missing. {fix}") from None
            if checksum(content) == release.sha256[file]:
                return content
        raise ModelError(
            f"{storage.redact(uri)}: corrupt, since its checksum differs from the one that "
            f"{release.ref} was published with. {fix}"
        )

    def add(self, draft: Release, files: Mapping[str, bytes]) -> Release:
        """Store `draft` under the next free number. Repeating the latest version adds nothing."""
        for file in FILES:
            storage.write_bytes(self.path(draft.name, "files", draft.digest, file), files[file])
        version = max(self.versions(draft.name), default=0)
        while True:
            # A damaged record keeps its number, and does not stand in the way.
            with suppress(ModelError):
                if version:
                    latest = self.release(Reference(draft.name, version))
                    if latest.digest == draft.digest:
                        return latest
            version += 1
            release = draft.model_copy(update={"version": version})
            uri = self.path(draft.name, "versions", f"{version}.json")
            if storage.create(uri, release.encode()):
                return release

    def set_alias(self, release: Release, alias: str) -> None:
        uri = self.path(release.name, "aliases", f"{check_alias(alias)}.json")
        storage.write_bytes(uri, Alias(version=release.version).model_dump_json().encode())

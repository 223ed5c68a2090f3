"""The records of a registry: one for each published version, and one for each alias."""

import hashlib
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BaseModel, Field, PositiveInt, field_validator

from sarforge import storage
from sarforge.core.records import parse_record
from sarforge.errors import ModelError
from sarforge.models.registry.names import NAME

FORMAT_VERSION = 1
# In the order of writing: a folder is a checkpoint once it has its config.json.
FILES = ("model.safetensors", "fingerprints.bin", "README.md", "config.json")


def checksum(content: bytes) -> str:
    """SHA-256, in hexadecimal."""
    return hashlib.sha256(content).hexdigest()


def digest_of(checksums: Mapping[str, str]) -> str:
    """One checksum for a whole checkpoint: that of what `sha256sum` prints for its files."""
    return checksum("".join(f"{checksums[name]}  {name}\n" for name in FILES).encode())


class Release(BaseModel):
    """One version of a model. It is written once, after its files."""

    format_version: int = FORMAT_VERSION
    name: str = Field(pattern=f"^{NAME.pattern}$")
    version: PositiveInt
    published: str
    """ISO 8601, in UTC."""
    method: str
    network: str
    sensors: tuple[str, ...] = ()
    note: str = ""
    evaluations: tuple[dict[str, Any], ...] = ()
    """Each has a "name", lines of text, and rows of scores under "results"."""
    sha256: dict[str, Annotated[str, Field(pattern="^[0-9a-f]{64}$")]]

    @field_validator("sha256")
    @classmethod
    def _the_files_of_a_checkpoint(cls, checksums: dict[str, str]) -> dict[str, str]:
        if checksums.keys() != set(FILES):
            raise ValueError(f"must name exactly {', '.join(FILES)}.")
        return checksums

    @property
    def ref(self) -> str:
        return f"{self.name}@{self.version}"

    @property
    def digest(self) -> str:
        return digest_of(self.sha256)

    def summary(self) -> dict[str, Any]:
        return {"ref": self.ref, "digest": self.digest, **self.model_dump()}

    def encode(self) -> bytes:
        return self.model_dump_json(indent=2).encode()


class Alias(BaseModel):
    """The version that an alias points to."""

    format_version: int = FORMAT_VERSION
    version: PositiveInt


def read_release(uri: storage.Uri) -> Release:
    """A version's record, from its file."""
    return parse_record(Release, storage.read_bytes(uri), uri, FORMAT_VERSION, ModelError)


def read_alias(uri: storage.Uri) -> Alias:
    """An alias's record, from its file."""
    return parse_record(Alias, storage.read_bytes(uri), uri, FORMAT_VERSION, ModelError)

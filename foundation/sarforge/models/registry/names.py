"""`name[@version]`. The alphabet is what keeps a name inside the registry and the cache."""

import re
from typing import NamedTuple

from sarforge import storage
from sarforge.errors import ModelError

LATEST = "latest"
# Lower case, since two names must not meet on a file system that ignores case.
NAME = re.compile(r"[a-z0-9]([a-z0-9._-]{0,62}[a-z0-9])?")
_NUMBER = re.compile(r"v?([0-9]{1,9})")
_RULE = "Use up to 64 of a-z, 0-9, '.', '_' and '-', with a letter or a digit at each end."


class Reference(NamedTuple):
    """A model's name in a registry, and its version."""

    name: str
    version: int | str = LATEST
    """A number, or an alias."""

    def __str__(self) -> str:
        return f"{self.name}@{self.version}"


def check_name(name: str) -> str:
    """The name, if it is a valid one."""
    if not NAME.fullmatch(name):
        raise ModelError(f"{storage.redact(name)!r} is not a model name. {_RULE}")
    return name


def check_alias(alias: str) -> str:
    """The alias, if it is a valid one and cannot be taken for a version."""
    if alias == LATEST:
        raise ModelError(f"'{LATEST}' is always the highest version. Choose another alias.")
    if not NAME.fullmatch(alias):
        raise ModelError(f"{alias!r} is not an alias. {_RULE}")
    if _NUMBER.fullmatch(alias):
        raise ModelError(f"'{alias}' would be read as a version number. Choose another alias.")
    return alias


def parse_reference(text: str) -> Reference:
    """Without a version, a name means its latest."""
    name, at, version = text.partition("@")
    if storage.is_remote(text):
        check_name(text)
    check_name(name)
    if not at or version == LATEST:
        return Reference(name)
    number = _NUMBER.fullmatch(version)
    return Reference(name, int(number[1]) if number else check_alias(version))

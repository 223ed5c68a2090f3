"""The names of the outputs of each product."""

import posixpath
import re
from collections import Counter
from collections.abc import Sequence

from sarforge import storage
from sarforge.io.products import normal


def _as_path(uri: str) -> str:
    return posixpath.normpath("/" + storage.redact(uri).split("://", 1)[-1].lstrip("/"))


def _names(paths: Sequence[str]) -> list[str]:
    """Extensions stay where two names would otherwise be equal, even on a case-blind disk."""
    paths = [
        re.sub(r"\{([HV,]+)\}", lambda m: m[1].replace(",", "-"), p, flags=re.I) for p in paths
    ]
    stems = [posixpath.splitext(path)[0] for path in paths]
    uses = Counter(name.casefold() for pair in zip(stems, paths, strict=True) for name in set(pair))
    names, seen = [], Counter[str]()
    for stem, path in zip(stems, paths, strict=True):
        name = stem if uses[stem.casefold()] == 1 else path
        seen[name.casefold()] += 1
        names.append(name if seen[name.casefold()] == 1 else f"{name}~{seen[name.casefold()]}")
    return names


def output_names(uris: Sequence[str], sources: Sequence[storage.Uri]) -> list[str]:
    """Paths below the folder that all sources share, without extensions. No two are equal."""
    paths = [_as_path(uri) for uri in uris]
    folders = [_as_path(normal(source)) for source in sources if storage.is_folder(source)]
    root = posixpath.commonpath([*folders, *map(posixpath.dirname, paths)])
    return _names([posixpath.relpath(path, root) for path in paths])

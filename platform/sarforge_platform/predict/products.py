"""The products to process, and the names of their outputs."""

import os
import posixpath
import re
from collections import Counter
from collections.abc import Sequence

from pydantic import BaseModel

from sarforge import storage
from sarforge.errors import DataError
from sarforge.io import discover
from sarforge.outputs.geotiff import LAYERS

_OUTPUTS = (*(f".{layer}.tif" for layer in LAYERS), ".parquet")


class Product(BaseModel, frozen=True):
    uri: str
    name: str
    """Relative to the output folder, without an extension. No two products share it."""


def _normal(uri: storage.Uri) -> str:
    absolute = storage.absolute(uri)
    return absolute if storage.is_remote(uri) else os.path.normpath(absolute)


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


def find_products(sources: Sequence[storage.Uri], out: storage.Uri) -> list[Product]:
    """Names mirror the paths below the folder that all sources share."""
    given, inside_out = sorted(set(map(_normal, sources))), f"{_normal(out)}/"
    found = discover(given).products
    uris = [uri for uri in found if not (uri.startswith(inside_out) and uri.endswith(_OUTPUTS))]
    if not uris:
        raise DataError(
            f"{', '.join(map(storage.redact, given))}: no image that SARForge reads is here. "
            "Give scenes, or folders of them."
        )
    paths = [_as_path(uri) for uri in uris]
    folders = [_as_path(source) for source in given if storage.is_folder(source)]
    root = posixpath.commonpath([*folders, *map(posixpath.dirname, paths)])
    names = _names([posixpath.relpath(path, root) for path in paths])
    return [Product(uri=uri, name=name) for uri, name in zip(uris, names, strict=True)]

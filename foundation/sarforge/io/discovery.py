"""Finding the products in an untidy archive."""

import os
import posixpath
import re
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from sarforge import storage
from sarforge.errors import NotFoundError, ReadError, StorageError
from sarforge.io.containers.source import Source
from sarforge.io.formats import folder_format, recognise
from sarforge.io.groups import files_of, group_polarisations

# A file so named is a product even if it is empty or damaged, so that opening it names the fault.
_IMAGE = re.compile(r"\.(np[yz]|jpe?g|png|bmp|tiff?|h5|hdf5|mat|nitf|ntf|cos|vrt)$", re.IGNORECASE)
_SIDECAR = re.compile(
    r"\.(hdr|xml|aux|ovr|msk|rrd|prj|wld|tfw|pgw|jgw|sta|enp|md5|sha256|(geo)?json|kml|kmz)$",
    re.IGNORECASE,
)
_DOCUMENT = re.compile(r"\.(txt|csv|md|html?|pdf|log|ya?ml|docx|xlsx|pptx)$", re.IGNORECASE)
_PREVIEW = re.compile(
    r"(?<![a-z])(quick-?look|thumb(nail)?|preview|browse)(?![a-z])", re.IGNORECASE
)
_HIDDEN = re.compile(r"(^|/)(\.|__MACOSX/)")
_CONCURRENT_REQUESTS = 16


@dataclass(frozen=True)
class Discovery:
    products: tuple[str, ...]
    """Sorted URIs, each for `open_scenes`: a file, a folder, or a group such as `a_{HH,HV}.tif`."""
    skipped: tuple[tuple[str, str], ...]
    """(URI, reason) of each file that belongs to no product, or only describes one."""


def _reason_to_skip(root: str, path: str, size: int) -> str | None:
    source = Source(storage.join(root, path), size)
    if _HIDDEN.search(path):
        return "hidden file"
    if _SIDECAR.search(path):
        return "sidecar"
    if _IMAGE.search(path):
        return "preview" if _PREVIEW.search(source.name) else None
    if _DOCUMENT.search(path):
        return "not an image"
    if size == 0:
        return "empty file"
    try:
        return None if recognise(source) else "not an image"
    except StorageError:
        return None  # opening it reports the cause, and the other files are not lost


def _product_folders(root: str, files: dict[str, int]) -> set[str]:
    """Folders, relative to `root`, that are one product each."""
    indexes = (path for path in files if not _IMAGE.search(path) and not _HIDDEN.search(path))
    return {
        posixpath.dirname(path)
        for path in indexes
        if folder_format(Source(storage.join(root, path), files[path]))
    }


def _is_inside(path: str, folders: set[str]) -> bool:
    while path:
        if (path := posixpath.dirname(path)) in folders:
            return True
    return False


def _search(root: str) -> tuple[list[str], list[str], dict[str, str]]:
    """Product folders, product files, and skipped files with their reasons."""
    files = storage.list_files(root)
    folders = _product_folders(root, files)
    loose = [path for path in files if not _is_inside(path, folders)]

    def judge(path: str) -> str | None:
        return _reason_to_skip(root, path, files[path])

    with ThreadPoolExecutor(_CONCURRENT_REQUESTS) as pool:
        reasons = (pool.map if storage.is_remote(root) else map)(judge, loose)
        judged = {storage.join(root, path): why for path, why in zip(loose, reasons, strict=True)}
    return (
        [storage.join(root, folder).rstrip("/") for folder in folders],
        [uri for uri, reason in judged.items() if reason is None],
        {uri: reason for uri, reason in judged.items() if reason},
    )


def _read_through_vrts(files: Iterable[str]) -> dict[str, str]:
    """The files whose pixels a VRT already gives, which would otherwise be read twice."""
    covered: dict[str, str] = {}
    for uri in files:
        if uri.lower().endswith(".vrt"):
            from sarforge.io.readers.vrt import linked_files

            try:
                linked = linked_files(Source(uri))
            except (ReadError, StorageError):
                continue  # opening it reports the cause
            reason = f"read through {posixpath.basename(uri)}"
            covered |= dict.fromkeys({_identity(file.uri) for file in linked} - {uri}, reason)
    return covered


def _identity(uri: str) -> str:
    return uri if storage.is_remote(uri) else os.path.normpath(storage.absolute(uri))


def discover(sources: storage.Uri | Iterable[storage.Uri]) -> Discovery:
    """Every product in these files and folders. A file named outright is always a product."""
    folders: list[str] = []
    files: list[str] = []
    skipped: dict[str, str] = {}
    for source in [sources] if isinstance(sources, str | os.PathLike) else sources:
        uri = _identity(storage.absolute(source))
        if storage.is_folder(uri):
            found = _search(uri)
            folders, files, skipped = folders + found[0], files + found[1], skipped | found[2]
        elif storage.exists(uri):
            files.append(uri)
        elif all(map(storage.exists, files_of(uri))):
            files += files_of(uri)
        else:
            storage.check_reachable(uri)
            raise NotFoundError(f"{storage.redact(source)}: no such file or folder.")
    covered = _read_through_vrts(files)
    skipped |= {uri: covered[uri] for uri in (*files, *skipped) if uri in covered}
    kept = {uri for uri in files if uri not in covered}
    return Discovery(
        tuple(sorted({*folders, *group_polarisations(kept)})),
        tuple(sorted((uri, reason) for uri, reason in skipped.items() if uri not in kept)),
    )

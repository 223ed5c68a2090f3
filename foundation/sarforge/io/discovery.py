"""Finding the products in an untidy archive."""

import os
import posixpath
import re
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

from sarforge import storage
from sarforge.errors import NotFoundError, ReadError, StorageError
from sarforge.io.containers.source import Source
from sarforge.io.formats import Format, folder_product, is_stac, recognise, unread_format
from sarforge.io.groups import files_of, group_polarisations, iq_pair, stac_item
from sarforge.io.polarisation import polarisation_in

# A file so named is a product even if it is empty or damaged, so that opening it names the fault.
_IMAGE = re.compile(
    r"\.(np[yz]|jpe?g|png|bmp|tiff?|h5|hdf5|nc|mat|nitf|ntf|cos|vrt|dim)$", re.IGNORECASE
)
_PICTURE = re.compile(r"\.(jpe?g|png|bmp)$", re.IGNORECASE)
_SIDECAR = re.compile(
    r"\.(hdr|xml|aux|ovr|msk|rrd|prj|wld|tfw|pgw|jgw|bpw|sta|enp|md5|sha256|(geo)?json|kml|kmz)$",
    re.IGNORECASE,
)
_DOCUMENT = re.compile(r"\.(txt|csv|md|html?|pdf|log|ya?ml|docx|xlsx|pptx)$", re.IGNORECASE)
_PREVIEW = re.compile(
    r"(?<![a-z])(quick-?look|thumb(nail)?|preview|browse|qlk)(?![a-z])[^/]*$"
    r"|(^|/)(quick-?look|thumbnail|preview|browse)s?/",
    re.IGNORECASE,
)
_HIDDEN = re.compile(r"(^|/)(\.|__MACOSX/)")
# Names that only a layer of geometry or bookkeeping has.
_ANCILLARY = re.compile(
    r"(inciden(ce|t)[-_]?angle(fromellipsoid)?|layover[-_]?shadow([-_]?mask)?|_inc_map|_ls_map"
    r"|_number_of_looks|_rtc_anf_\w+)$|^[NS]\d\d[EW]\d{3}_\d+_(mask|linci|date)(_|$)"
    r"|^OPERA_L2_RTC.*_mask$|^(latitude|longitude|elevation(_angle)?|slant_range_time)$",
    re.IGNORECASE,
)
# Words that mark such a layer only in a file that is named after a radar image beside it.
_LAYER = re.compile(
    r"(?<![a-z])(angle|area|coh(erence)?|date|dem|elevation|inc(idence)?|lia|linci|mask|phase|rgb"
    r"|h2ph|latitude|longitude)(?![a-z])",
    re.IGNORECASE,
)
_OF_A_POLARISATION = {"coh", "coherence", "h2ph", "latitude", "longitude", "mask", "phase"}
_CATALOGUES = ("catalog.json", "collection.json")
_CONCURRENT_REQUESTS = 16
SourceOf = Callable[[str], Source]


@dataclass(frozen=True)
class Discovery:
    """What `discover` found, and what it passed over."""

    products: tuple[str, ...]
    """Sorted URIs, each for `open_scenes`: a file, a folder, or a group such as `a_{HH,HV}.tif`."""
    skipped: tuple[tuple[str, str], ...]
    """(URI, reason) of each file that belongs to no product, or only describes one."""


class Index(NamedTuple):
    """The file that describes a product which is a folder."""

    path: str
    format: Format


class Listing(NamedTuple):
    """The files of a folder or an archive, by their paths in it."""

    folders: dict[str, Index]
    files: list[str]
    skipped: dict[str, str]


def nothing_read(reasons: Iterable[str]) -> str:
    """The end of a message about a folder or an archive whose files were all skipped."""
    known = next((reason for reason in reasons if "does not read" in reason), None)
    return f"holds {known}" if known else "holds no image that SARForge reads."


def _reason_to_skip(path: str, source: Source) -> str | None:
    if _HIDDEN.search(path):
        return "hidden file"
    if _SIDECAR.search(path):
        return "sidecar"
    if _IMAGE.search(path):
        return "preview" if _PREVIEW.search(path) else None
    if _DOCUMENT.search(path):
        return "not an image"
    try:
        if source.size == 0:
            return "empty file"
        return None if recognise(source) else unread_format(source) or "not an image"
    except (ReadError, StorageError):
        return None  # opening it reports the cause, and the other files are not lost


def _is_inside(path: str, folders: Collection[str]) -> bool:
    while path:
        if (path := posixpath.dirname(path)) in folders:
            return True
    return False


def index_files(paths: Iterable[str], source_of: SourceOf) -> dict[str, Index]:
    """The folders that are one product each. The arrays in a Zarr store are not."""
    folders: dict[str, Index] = {}
    # PolSARpro's config.txt says more than the headers of its matrix.
    for path in sorted(paths, key=lambda path: not path.lower().endswith("config.txt")):
        is_candidate = not _IMAGE.search(path) and not _HIDDEN.search(posixpath.dirname(path))
        if is_candidate and (found := folder_product(path, source_of)):
            folders.setdefault(found[0], Index(path, found[1]))
    stores = {name for name, index in folders.items() if "zarr" in index.format.reader}
    return {name: index for name, index in folders.items() if not _is_inside(name, stores)}


def _dimap_folders(paths: Iterable[str], source_of: SourceOf) -> set[str]:
    """The `.data` folders of SNAP's products, which keep their names if the `.dim` is renamed."""
    folders = set()
    for path in (path for path in paths if path.lower().endswith(".dim")):
        try:
            named = re.search(rb'DATA_FILE_PATH href="([^"/]+)/', source_of(path).head)
        except (ReadError, StorageError):
            named = None
        name = named[1].decode("latin-1") if named else ""
        folders |= {f"{path[:-4]}.data", posixpath.join(posixpath.dirname(path), name or ".data")}
    return folders


def list_products(paths: Collection[str], source_of: SourceOf, is_remote: bool = False) -> Listing:
    """Sort a folder's or an archive's files into products and the rest."""
    owned = _dimap_folders(paths, source_of)
    paths = [path for path in paths if not _is_inside(path, owned)]
    folders = index_files(paths, source_of)
    loose = [path for path in paths if not _is_inside(path, folders)]

    def judge(path: str) -> str | None:
        return _reason_to_skip(path, source_of(path))

    with ThreadPoolExecutor(_CONCURRENT_REQUESTS) as pool:
        judged = dict(zip(loose, (pool.map if is_remote else map)(judge, loose), strict=True))
    skipped = {path: reason for path, reason in judged.items() if reason}
    skipped |= accompanying([path for path in loose if path not in skipped])
    return Listing(folders, [path for path in loose if path not in skipped], skipped)


def _is_layer_of(stem: str, images: list[str]) -> bool:
    """Whether `stem` is the name of one of the sorted `images`, but for a word such as "mask"."""
    for word in _LAYER.finditer(stem):
        before = stem[: word.start()].rstrip("-_. ")
        # In "area_1_VV", the word is part of a place's name.
        if polarisation_in(stem[word.end() :]) and word[0].lower() not in _OF_A_POLARISATION:
            continue
        for image in images[bisect_left(images, before) :]:
            if not image.startswith(before):
                break
            if word[0].lower() not in image.lower():
                return True
    return False


def accompanying(files: Collection[str]) -> dict[str, str]:
    """The files that only go with radar images: masks, angles, previews, and Q beside I."""
    stems = {path: posixpath.splitext(posixpath.basename(path))[0] for path in files}
    images = defaultdict(list)
    for path in sorted(files, key=stems.__getitem__):
        if polarisation_in(stems[path]) and not _PICTURE.search(path):
            images[posixpath.dirname(path)].append(stems[path])
    reasons = {}
    for path, stem in stems.items():
        folder, name = posixpath.split(path)
        beside = images[folder]
        following = beside[(at := bisect_left(beside, f"{stem}_")) : at + 1]
        is_namesake = any(image[:-2] == f"{stem}_" for image in following)
        if _ANCILLARY.search(stem) or _is_layer_of(stem, beside):
            reasons[path] = "not a radar image"
        elif is_namesake and (_PICTURE.search(name) or name.startswith("OPERA_L2_RTC")):
            reasons[path] = "preview" if _PICTURE.search(name) else "sidecar"
        elif name in iq_pair(name)[1:] and posixpath.join(folder, iq_pair(name)[0]) in stems:
            reasons[path] = f"read through {iq_pair(name)[0]}"
    return reasons


def _search(root: str) -> tuple[list[str], list[str], dict[str, str]]:
    """Products that are no plain files, product files, and skipped files with their reasons."""
    sizes = storage.list_files(root)

    def source_of(path: str) -> Source:
        return Source(storage.join(root, path), sizes[path])

    listing = list_products(sizes, source_of, storage.is_remote(root))
    whole = [storage.join(root, folder).rstrip("/") for folder in listing.folders]
    files = [storage.join(root, path) for path in listing.files]
    skipped = {storage.join(root, path): reason for path, reason in listing.skipped.items()}
    catalogues = [name for name in _CATALOGUES if name in sizes][:1]
    if not (catalogues or whole or files):
        catalogues = [path for path in sizes if re.search(r"\.(geo)?json$", path, re.IGNORECASE)]
    for catalogue in filter(is_stac, map(source_of, catalogues)):
        from sarforge.io.readers import stac

        found = stac.items_within(catalogue, root)
        skipped = {
            uri: why for uri, why in skipped.items() if uri not in found.items
        } | found.skipped
        whole = [uri for uri in whole if not any(a.startswith(f"{uri}/") for a in found.skipped)]
        whole, files = whole + found.items, [uri for uri in files if uri not in found.skipped]
    return whole, files, skipped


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


def _is_catalogue(uri: str) -> bool:
    file = Source(uri)
    may_be = re.search(r"\.(geo)?json$", file.name, re.IGNORECASE) or uri.startswith("http")
    return bool(may_be and not _IMAGE.search(file.name) and is_stac(file))


def discover(sources: storage.Uri | Iterable[storage.Uri]) -> Discovery:
    """Find every product in these files, folders and STAC catalogues.

    A file named outright is a product, unless it is a mask or the like of another that is named.
    """
    whole: list[str] = []
    files: list[str] = []
    named: list[str] = []
    skipped: dict[str, str] = {}
    for source in [sources] if isinstance(sources, str | os.PathLike) else sources:
        uri = _identity(storage.absolute(source))
        if stac_item(uri):
            whole.append(uri)
        elif storage.is_folder(uri):
            found = _search(uri)
            whole, files, skipped = whole + found[0], files + found[1], skipped | found[2]
        elif not storage.exists(uri):
            if not all(map(storage.exists, files_of(uri))):
                storage.check_reachable(uri)
                raise NotFoundError(f"{storage.redact(source)}: no such file or folder.")
            named += files_of(uri)
        elif _is_catalogue(uri):
            from sarforge.io.readers import stac

            whole += stac.items_of(Source(uri))
        else:
            named.append(uri)
    if len(beside := accompanying(set(named))) < len(set(named)):
        skipped, named = skipped | beside, [uri for uri in named if uri not in beside]
    files += named
    covered = _read_through_vrts(files)
    skipped |= {uri: covered[uri] for uri in (*files, *skipped) if uri in covered}
    kept = {uri for uri in files if uri not in covered}
    return Discovery(
        tuple(sorted({*whole, *group_polarisations(kept)})),
        tuple(sorted((uri, reason) for uri, reason in skipped.items() if uri not in kept)),
    )

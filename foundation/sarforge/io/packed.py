"""A zip, tar or gzip: a product as its provider packs it, many chips, or NumPy's .npz."""

import math
import posixpath
from collections import Counter
from dataclasses import replace
from functools import lru_cache, partial

from sarforge.errors import ReadError
from sarforge.io.containers.archive import MAX_MEMBERS, Archive, Gunzipped, Packed, Tar, Zip
from sarforge.io.containers.source import Source
from sarforge.io.discovery import Listing, list_products, nothing_read
from sarforge.io.formats import open_file, open_group
from sarforge.io.groups import files_of, group_polarisations, member_uri
from sarforge.io.options import ReadOptions
from sarforge.io.pixels.channels import is_within
from sarforge.io.pixels.variables import Variable, open_variables
from sarforge.io.readers.npy import open_array, read_header
from sarforge.io.scene import UNREADABLE, Scene

MAX_PRODUCTS = MAX_MEMBERS
MAX_DECODED_PIXELS = 2**32
"""Over all the products of an archive that are decoded when they are opened."""
_MOST_VARIABLES = 12
_DECODED_WHOLE = ("JPEG", "PNG", "BMP", "MATLAB")


def _open_npz(archive: Archive, options: ReadOptions) -> Scene:
    variables = {
        member.stem: Variable(read_header(member).shape, partial(open_array, member))
        for member in map(archive.member, archive.sizes)
    }
    return open_variables(archive.source, "NumPy .npz", variables, options)


def _contents(archive: Archive) -> tuple[Listing, list[str]]:
    listing = list_products(archive.sizes, archive.member)
    if not (products := sorted([*listing.folders, *group_polarisations(listing.files)])):
        raise archive.source.error(nothing_read(listing.skipped.values()))
    return listing, products


def _open_product(
    archive: Archive, listing: Listing, product: str, options: ReadOptions
) -> list[Scene]:
    if index := listing.folders.get(product):
        return open_file(archive.member(index.path), options, index.format)
    if product in archive.sizes:
        return open_file(archive.member(product), options)
    members = [archive.member(path) for path in files_of(product)]
    return open_group(archive.source, members, options)


def _part_names(products: list[str]) -> dict[str, str]:
    """Each product's path, with its extension only where that alone tells it from another."""
    plain = {path: posixpath.splitext(path)[0].replace("/", "-") for path in products}
    counts = Counter(plain.values())
    return {path: name if counts[name] == 1 else path for path, name in plain.items()}


def _open_products(archive: Archive, options: ReadOptions) -> list[Scene]:
    """Where there are several, each one's path leads its parts, and a bad one loses no other."""
    listing, products = _contents(archive)
    names = _part_names(products) if products[1:] else {products[0]: ""}
    if options.part:
        asked = options.part
        products = [p for p, n in names.items() if is_within(n, asked) or is_within(asked, n)]
    scenes, failures, decoded = [], dict[str, ReadError](), 0
    for product in products or names:
        try:
            opened = _open_product(archive, listing, product, options)
        except ReadError as error:
            failures[names[product]] = error
            continue
        decoded += sum(math.prod(s.shape) for s in opened if s.format in _DECODED_WHOLE)
        if decoded > MAX_DECODED_PIXELS:
            raise archive.source.error(
                f"its pictures have over the limit of {MAX_DECODED_PIXELS:,} pixels. Unpack it."
            )
        for scene in opened:
            part = "-".join(filter(None, [names[product], scene.part]))
            scenes.append(replace(scene, source=str(archive.source), part=part))
    for first in list(failures.values())[:1]:
        if not scenes:
            raise first
        note = f"{len(failures):,} of its products cannot be read, and are left out. First: {first}"
        causes = {UNREADABLE: {part: str(error) for part, error in failures.items()}}
        scenes[0] = replace(scenes[0].noting(note), metadata={**scenes[0].metadata, **causes})
    return scenes


def _unpacked(source: Source) -> Archive | Source:
    """The archive, or the one file that a gzip holds."""
    if source.head.startswith(b"PK\x03\x04"):
        return Zip(source)
    content = Gunzipped(source) if source.head.startswith(b"\x1f\x8b") else source
    return Tar(content) if content.head[257:262] == b"ustar" else content


@lru_cache(maxsize=1)  # its products are opened one after another
def _listed(uri: str, version: tuple[int, int]) -> tuple[Archive, Listing, list[str]]:
    if not isinstance(archive := _unpacked(source := Source(uri)), Archive):
        raise source.error("is no zip or tar.")
    return archive, *_contents(archive)


def products_in(uri: str) -> dict[str, str]:
    """The URI of each product in an archive, by its path there."""
    return {path: member_uri(uri, path) for path in _listed(uri, Source(uri).version)[2]}


def open_member(uri: str, product: str, options: ReadOptions) -> list[Scene]:
    """The scenes of the product at one path in an archive."""
    archive, listing, _ = _listed(uri, Source(uri).version)
    return _open_product(archive, listing, product, options)


def open_scenes(source: Source, options: ReadOptions) -> list[Scene]:
    """Of every product in it."""
    if isinstance(source, Packed):
        raise source.error("is an archive inside an archive. Unpack the outer one.")
    if isinstance(archive := _unpacked(source), Source):
        return open_file(archive, options)
    is_flat = isinstance(archive, Zip) and all(
        path.endswith(".npy") and "/" not in path for path in archive.sizes
    )
    # A zip of many .npy chips is laid out as an .npz is, and only its name tells them apart.
    is_many = source.name.lower().endswith(".zip") and len(archive.sizes) > _MOST_VARIABLES
    if archive.sizes and is_flat and not is_many:
        return [_open_npz(archive, options)]
    return _open_products(archive, options)

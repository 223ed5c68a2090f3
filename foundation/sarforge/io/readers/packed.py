"""A zip, tar or gzip: a product as its provider packs it, or NumPy's .npz."""

import posixpath
from dataclasses import replace
from functools import partial

from sarforge.io.containers.archive import Archive, Gunzipped, Packed, Tar, Zip
from sarforge.io.containers.source import Source
from sarforge.io.discovery import list_products, nothing_read
from sarforge.io.formats import open_file, open_group
from sarforge.io.groups import files_of, group_polarisations
from sarforge.io.options import ReadOptions
from sarforge.io.pixels.variables import Variable, open_variables
from sarforge.io.readers.npy import open_array, read_header
from sarforge.io.scene import Scene

MAX_PRODUCTS = 16


def _open_npz(archive: Archive, options: ReadOptions) -> Scene:
    variables = {
        member.stem: Variable(read_header(member).shape, partial(open_array, member))
        for member in map(archive.member, archive.sizes)
    }
    return open_variables(archive.source, "NumPy .npz", variables, options)


def _open_products(archive: Archive, options: ReadOptions) -> list[Scene]:
    """Where there are several, each one's path leads the parts of its scenes."""
    source, listing = archive.source, list_products(archive.sizes, archive.member)
    products = sorted([*listing.folders, *group_polarisations(listing.files)])
    if not products:
        raise source.error(nothing_read(listing.skipped.values()))
    if len(products) > MAX_PRODUCTS:
        raise source.error(
            f"holds {len(products):,} products, over the limit of {MAX_PRODUCTS}. Unpack it."
        )
    scenes = []
    for product in products:
        if index := listing.folders.get(product):
            opened = open_file(archive.member(index.path), options, index.format)
        elif product in archive.sizes:
            opened = open_file(archive.member(product), options)
        else:
            members = [archive.member(path) for path in files_of(product)]
            opened = open_group(source, members, options)
        name = posixpath.splitext(product)[0].replace("/", "-") * (len(products) > 1)
        for scene in opened:
            part = "-".join(filter(None, [name, scene.part]))
            scenes.append(replace(scene, source=str(source), part=part))
    return scenes


def open_scenes(source: Source, options: ReadOptions) -> list[Scene]:
    if isinstance(source, Packed):
        raise source.error("is an archive inside an archive. Unpack the outer one.")
    if source.head.startswith(b"PK\x03\x04"):
        archive = Zip(source)
        if archive.sizes and all(p.endswith(".npy") and "/" not in p for p in archive.sizes):
            return [_open_npz(archive, options)]
        return _open_products(archive, options)
    content = Gunzipped(source) if source.head.startswith(b"\x1f\x8b") else source
    if content.head[257:262] == b"ustar":
        return _open_products(Tar(content), options)
    return open_file(content, options)

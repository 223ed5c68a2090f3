"""STAC items, item collections and static catalogues. An item is one product.

pystac parses each document, and the links are followed here, through `sarforge.storage`, so that
they have its credentials and our limits.
"""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple
from urllib.parse import unquote, urljoin

from sarforge import storage
from sarforge.errors import ReadError, StorageError, naming_missing_libraries, suggest
from sarforge.io.containers.archive import Packed
from sarforge.io.containers.bands import Bands
from sarforge.io.containers.declared import IDENTITY, Declared, declared_in, with_declared
from sarforge.io.containers.markup import read_json
from sarforge.io.containers.source import Source
from sarforge.io.formats import open_file, recognise
from sarforge.io.groups import stac_item, stac_item_uri
from sarforge.io.options import ReadOptions
from sarforge.io.pixels import channels, names
from sarforge.io.pixels.interpret import sensor_name
from sarforge.io.polarisation import band_polarisation, standard_name
from sarforge.io.scene import Scene

with naming_missing_libraries("A STAC catalogue"):
    import pystac

MAX_ITEMS = 1_000_000
MAX_CATALOGUES = 20_000
MAX_ASSETS = 32
_BAND_LISTS = ("eo:bands", "raster:bands", "bands")
_SCHEMES = ("http", "https", "s3", "gs", "az", "abfs")
_DECLARES = re.compile(r"(raster:|file:)?(scale|offset|unit|nodata)")
_IMAGE_TYPE = re.compile(r"tiff|hdf5|netcdf|nitf|zip|octet-stream|^$")
_IMAGE_NAME = re.compile(r"\.(tiff?|h5|nc|nitf|ntf|zip)$", re.IGNORECASE)
_NOT_DATA = {"thumbnail", "overview", "visual", "metadata", "data-mask", "preview", "browse"}
_NOT_RADAR = {*_NOT_DATA, "qlk", "quicklook", "csi", "vid", "cphd", "rgb"}


class Found(NamedTuple):
    """The URIs of items, and the reason for each file that is not read on its own."""

    items: list[str]
    skipped: dict[str, str]


def _resolved(document: Source, href: str) -> str:
    """A link may lead to the web or a bucket. Only a local document may name local files."""
    if document.uri.startswith("http"):
        href = urljoin(document.uri, href)
    scheme = re.match(r"([A-Za-z][\w+.-]+)://", href)
    is_local = href.startswith(("/", "file://"))
    if (
        "::" in href
        or (document.is_remote and is_local)
        or (scheme and not is_local and scheme[1] not in _SCHEMES)
    ):
        raise document.error(
            f"links to {storage.redact(href)[:100]}, but a STAC link must be relative, or a URL "
            f"of {', '.join(_SCHEMES)}."
        )
    if scheme and not is_local:
        return href
    href = href.removeprefix("file://")
    spellings = [href if is_local else document.sibling(href).uri]
    if "%" in href and not storage.exists(spellings[0]):
        spellings = [unquote(href) if is_local else document.sibling(unquote(href)).uri]
    return spellings[0] if document.is_remote else os.path.normpath(spellings[0])


@lru_cache(maxsize=2)  # every item of a collection opens the same file
def _document(uri: str, version: object) -> dict[str, Any]:
    content = read_json(source := Source(uri))
    if not isinstance(content, dict):
        raise source.error("is not a STAC item, item collection or catalogue.")
    return content


def _read(source: Source) -> dict[str, Any]:
    # A page that an API makes on request has no size to tell its version by.
    return _document(source.uri, source.head if source.is_link else source.version)


def _contents(source: Source) -> tuple[list[str], list[str]]:
    """The items of one document, and the further documents that it leads to."""
    content = _read(source)
    with source.parsing():
        if content.get("type") == "Feature":
            return [source.uri], []
        links = [pystac.Link.from_dict(link) for link in content.get("links", ())]
        items = [stac_item_uri(source.uri, item["id"]) for item in content.get("features", ())]
        if len(set(items)) < len(items):
            raise source.error("two of its items have the same id. Make the ids unique.")
        targets: dict[str, list[str]] = {"item": items, "child": []}
        targets["next"] = targets["items"] = targets["child"]
        has_item_links = any(link.rel == "item" for link in links)
        for link in (link for link in links if link.rel in targets):
            if link.extra_fields.get("method", "GET") != "GET":
                raise source.error("is one page of a POST search. Save all its items in one file.")
            if not (link.rel == "items" and has_item_links):
                targets[link.rel].append(_resolved(source, str(link.get_target_str())))
        return items, targets["child"]


def items_of(root: Source, within: str = "") -> list[str]:
    """The URI of each item. A child that cannot be read is listed too, so that opening names it.

    Children whose URIs do not start with `within` are listed and not fetched.
    """
    items, pending = _contents(root)
    found, seen = dict.fromkeys(items), {root.uri}
    while pending:
        if (uri := pending.pop()) in seen:
            continue
        seen.add(uri)
        try:
            items, children = _contents(Source(uri)) if uri.startswith(within) else ([uri], [])
        except (ReadError, StorageError):
            items, children = [uri], []
        found |= dict.fromkeys(items)
        pending += children
        if len(seen) > MAX_CATALOGUES or len(found) + len(pending) > MAX_ITEMS:
            raise root.error(
                f"leads to more than the limit of {MAX_CATALOGUES:,} catalogues or "
                f"{MAX_ITEMS:,} items. Name one of its children."
            )
    return list(found)


def _item(document: Source, item_id: str | None) -> pystac.Item:
    content = _read(document)
    with document.parsing():
        if item_id is not None:
            listed = {item["id"]: item for item in content.get("features", ())}
            if item_id not in listed:
                raise document.error(
                    f"has no item '{item_id}'. {suggest(item_id, list(listed)[:20])}"
                )
            content = listed[item_id]
        return pystac.Item.from_dict(content, migrate=False)


def items_within(catalogue: Source, folder: str) -> Found:
    """For a catalogue that was found in a folder, and so may not lead out of that folder."""
    found, inside = Found([], {}), f"{folder}/"
    outside = f"lies outside the folder; name {catalogue.name} itself to fetch it"
    for uri in items_of(catalogue, inside):
        assets = [uri]
        if uri.startswith(inside):
            document, item_id = stac_item(uri) or (uri, None)
            try:
                item = _item(source := Source(document), item_id)
                assets = [_resolved(source, asset.href) for asset in _images(item).values()]
                owned = [_resolved(source, asset.href) for asset in item.assets.values()]
            except (ReadError, StorageError):
                assets = owned = []  # opening it reports the cause
        if all(asset.startswith(inside) for asset in assets):
            found.items.append(uri)
            reason = f"read through {catalogue.name}"
            found.skipped.update({asset: reason for asset in owned if asset.startswith(inside)})
        else:
            found.skipped[uri] = outside
    return found


def _images(item: pystac.Item) -> dict[str, pystac.Asset]:
    """The assets that may hold radar returns; those that name a polarisation, if any does."""
    images = {
        key: asset
        for key, asset in item.assets.items()
        if _IMAGE_TYPE.search(kind := asset.media_type or "")
        and ("tiff" in kind or _IMAGE_NAME.search(asset.href.partition("?")[0]))
        and not _NOT_DATA.intersection(asset.roles or ())
        and not (_NOT_RADAR & names.words_of(key) or names.is_ancillary(key))
    }
    return {key: asset for key, asset in images.items() if band_polarisation(key)} or images


def _common_band(
    listed: list[dict[str, Any]], label: str, index: int, count: int
) -> dict[str, Any]:
    """The entry of an item's list of bands that is about one band of an asset, if any.

    It is found by name, then by polarisation, then by place. What all entries say counts anyhow.
    """
    words, polarisation = label.casefold().split(), band_polarisation(label)
    by_name = [band for band in listed if str(band.get("name")).casefold() in words]
    alike = [b for b in listed if polarisation and band_polarisation(_label(b)) == polarisation]
    is_other = polarisation and any(band_polarisation(_label(band)) for band in listed)
    by_place = listed[index : index + 1] if len(listed) == count and not is_other else []
    first, *others = by_name or alike or by_place or listed
    common = {
        key: value for key, value in first.items() if all(b.get(key) == value for b in others)
    }
    return common if by_name or alike or by_place else common | {"name": None}


def _label(band: dict[str, Any]) -> str:
    return " ".join(filter(None, [band.get("name"), *band.get("sar:polarizations", ())[:1]]))


def _band_fields(
    item: pystac.Item, key: str, own_names: Sequence[str]
) -> Iterator[tuple[str, Declared]]:
    """Each band's name and meaning. Its own entry comes before its asset's, and that the item's."""
    count, asset, properties = len(own_names), item.assets[key].extra_fields, item.properties
    stated = asset.get("sar:polarizations") or properties.get("sar:polarizations") or []
    for index, own in enumerate(own_names):
        lists = (asset.get(name) or () for name in _BAND_LISTS)
        bands = [listed[index] for listed in lists if len(listed) == count]
        label = " ".join(filter(None, [own, *map(_label, bands), key * (count == 1)]))
        common = [
            _common_band(listed, label, index, count)
            for listed in filter(None, map(properties.get, _BAND_LISTS))
        ]
        if not (bands and any(map(_label, bands))):
            label = " ".join(filter(None, [label, *map(_label, common)]))
        if len(stated) == count and not band_polarisation(label):
            label = f"{label} {stated[index]}"
        fields: dict[str, Any] = {}
        for level in (properties, *common, asset, *bands):
            fields |= {n.rpartition(":")[2]: v for n, v in level.items() if _DECLARES.fullmatch(n)}
        yield label, declared_in(fields, are_of_band=True)


def _described(item: pystac.Item, key: str, bands: Bands) -> Bands:
    """The catalogue's word fills in what the file leaves unsaid."""
    labels, declared = zip(*_band_fields(item, key, bands.names), strict=True)
    return with_declared(replace(bands, names=labels), declared)


def _check_scale_is_used(item: pystac.Item, key: str, scene: Scene) -> Scene:
    """For an asset that is no plain GeoTIFF, whose reader does not ask the catalogue."""
    fields = _band_fields(item, key, scene.polarisations or [""] * scene.shape[0])
    is_packed = any(declared.packing != IDENTITY for _, declared in fields)
    if is_packed and not any(note.startswith("Values are stored") for note in scene.notes):
        return scene.noting(f"The catalogue's scale is not applied to a {scene.format} asset.")
    return scene


def _open_assets(
    document: Source, item: pystac.Item, options: ReadOptions
) -> Iterator[tuple[str, Scene]]:
    from sarforge.io.readers import tiff

    images, stated = _images(item), item.properties.get("sar:polarizations") or []
    if not 0 < len(images) <= MAX_ASSETS:
        raise document.error(
            f"item {item.id} has {len(images)} radar images among its assets "
            f"({', '.join(list(item.assets)[:12])}), and 1 to {MAX_ASSETS} are read."
        )
    wanted = {key for key in images if band_polarisation(key) in options.polarisations}
    wanted = {key for key in images if key == options.part} or wanted or set(images)
    for key in (key for key in images if key in wanted):
        uri = _resolved(document, images[key].href)
        file = Source(uri, has_sidecars=not storage.is_remote(uri))
        reader = entry.reader if (entry := recognise(file)) else ""
        if reader == "readers.stac":
            raise file.error("is a STAC document, where an image is needed.")
        if reader == "readers.tiff":
            with file.parsing():
                scenes = tiff.open_scenes(file, options, partial(_described, item, key))
        else:
            scenes = open_file(file, options)
        for scene in scenes:
            if not scene.polarisations and scene.shape[0] == len(stated) == 1:
                scene = replace(scene, polarisations=standard_name(stated[0]))
            yield key, _check_scale_is_used(item, key, scene)


def _with_properties(scene: Scene, properties: dict[str, Any]) -> Scene:
    platform = sensor_name(properties.get("constellation") or properties.get("platform") or "")
    if platform == "sentinel-1":
        kind = properties.get("sar:product_type") or properties.get("product:type")
        words = [platform, properties.get("sar:instrument_mode"), kind]
        platform = re.sub(r"[^a-z0-9]+", "-", " ".join(filter(None, words)).lower())
    side = properties.get("sar:observation_direction")
    return replace(
        scene,
        sensor=scene.sensor or platform,
        look_side=scene.look_side or (side if side in ("left", "right") else None),
    )


def open_listed(document_uri: str, item_id: str | None, options: ReadOptions) -> list[Scene]:
    """One item's scenes: its polarisations as one, or else a part for each asset."""
    document = Source(document_uri)
    item = _item(document, item_id)
    product = Source(stac_item_uri(document_uri, item_id)) if item_id else document
    with product.parsing():
        assets = list(_open_assets(document, item, options))
        layers = [scene for _, scene in assets]
        if len({scene.kind for scene in layers}) > 1:
            layers = channels.of_one_kind(
                lambda changed: [scene for _, scene in _open_assets(document, item, changed)],
                options,
            )
        if len(layers) == 1 or channels.can_stack(layers):
            scenes = [channels.stack(product, layers, options)]
        else:
            scenes = [
                replace(scene, source=str(product), part="-".join(filter(None, [key, scene.part])))
                for key, scene in assets
            ]
        return [_with_properties(scene, item.properties) for scene in scenes]


def open_scenes(source: Source, options: ReadOptions) -> list[Scene]:
    """Of a document that leads to exactly one item."""
    if isinstance(source, Packed):
        raise source.error("is a STAC document inside an archive. Unpack it.")
    items = items_of(source)
    if len(items) != 1:
        raise source.error(
            f"lists {len(items):,} STAC items, where one is needed. "
            "sarforge.io.discover gives the URI of each."
        )
    document, item_id = stac_item(items[0]) or (items[0], None)
    return open_listed(document, item_id, options)

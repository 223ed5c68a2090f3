"""Reading radar products as their providers deliver them (see docs/formats.md)."""

import logging
import math
import os
from dataclasses import replace
from functools import partial
from typing import Any

from sarforge import storage
from sarforge.core.settings import validate
from sarforge.errors import ReadError, StorageError
from sarforge.io.containers.source import Source
from sarforge.io.discovery import Discovery, discover, index_files, nothing_read
from sarforge.io.formats import open_file, open_group
from sarforge.io.groups import archive_member, files_of, stac_item
from sarforge.io.image import SarImage
from sarforge.io.options import ReadOptions
from sarforge.io.pixels import channels
from sarforge.io.scene import Scene

__all__ = ["Discovery", "ReadOptions", "Scene", "discover", "open_scenes", "read"]

logger = logging.getLogger(__name__)

MAX_WHOLE_PIXELS = 2**31
"""Over all channels, for `read`. Windows of a scene have no such limit."""


def read(uri: storage.Uri, **options: Any) -> SarImage:
    """Read one whole image, with the values and axis order of the file.

    `options` are the fields of `ReadOptions`. `open_scenes` reads large scenes by window. Whatever
    the reader had to guess is logged as a warning, and kept in `SarImage.notes`.
    """
    scene, *others = open_scenes(uri, validate(ReadOptions, options, "sarforge.read"))
    if others:
        raise ReadError(
            f"{scene.source}: holds {len(others) + 1} scenes, {scene.part} to {others[-1].part}. "
            f"Choose one with --part (part='{scene.part}' in Python), "
            "or open all with sarforge.io.open_scenes."
        )
    if math.prod(scene.shape) > MAX_WHOLE_PIXELS:
        raise ReadError(
            f"{scene.source}: {math.prod(scene.shape):,} pixels are over the limit of "
            f"{MAX_WHOLE_PIXELS:,} for one read. Read windows through sarforge.io.open_scenes."
        )
    if scene.notes:
        logger.warning("%s: %s", scene.source, " ".join(scene.notes))
    image = scene.read()
    return replace(image, metadata={**image.metadata, "notes": scene.notes})


def open_scenes(uri: storage.Uri, options: ReadOptions | None = None) -> list[Scene]:
    """Open the scenes of one product. Their pixels stay in the file until a window is read."""
    options = options or ReadOptions()
    scenes = channels.choose(_open(os.fspath(uri), options), options)
    again = partial(_reopened, storage.absolute(uri), options)
    return [scene.reopened_by(partial(again, index)) for index, scene in enumerate(scenes)]


def _reopened(uri: str, options: ReadOptions, index: int) -> Scene:
    return open_scenes(uri, options)[index]


def _open(uri: str, options: ReadOptions) -> list[Scene]:
    if member := archive_member(uri):
        from sarforge.io import packed

        return packed.open_member(*member, options)
    if item := stac_item(uri):
        from sarforge.io.readers import stac

        return stac.open_listed(*item, options)
    source = Source(uri)
    try:
        is_file = bool(source.head) or not storage.is_folder(uri)
    except StorageError:
        if len(files := files_of(uri)) > 1 and not storage.exists(uri):
            return open_group(source, [Source(file) for file in files], options)
        if not storage.is_folder(uri):
            storage.check_reachable(uri)
            raise
        is_file = False
    return open_file(source, options) if is_file else _open_folder(source, options)


def _open_folder(folder: Source, options: ReadOptions) -> list[Scene]:
    def inside(path: str) -> Source:
        return Source(storage.join(folder.uri, path))

    names = storage.list_names(folder.uri)
    if "metadata" in names:
        names += [f"metadata/{name}" for name in storage.list_names(inside("metadata").uri)]
    if index := index_files(names, inside).get(""):
        scenes = open_file(inside(index.path), options, index.format)
        return [replace(scene, source=str(folder)) for scene in scenes]
    found = discover(folder.uri)
    if len(found.products) == 1 and found.products[0] != storage.absolute(folder.uri):
        return _open(found.products[0], options)
    if found.products:
        raise folder.error(
            f"a folder of {len(found.products):,} products, where one is needed. "
            "Name one of its files."
        )
    raise folder.error(f"the folder {nothing_read(reason for _, reason in found.skipped)}")

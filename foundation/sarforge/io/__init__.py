"""Reading radar products as their providers deliver them (see docs/formats.md)."""

import logging
import math
import os
from dataclasses import replace
from typing import Any

from sarforge import storage
from sarforge.core.settings import validate
from sarforge.errors import ReadError, StorageError
from sarforge.io.containers.source import Source
from sarforge.io.discovery import Discovery, discover
from sarforge.io.formats import folder_format, open_file
from sarforge.io.groups import files_of
from sarforge.io.image import SarImage
from sarforge.io.options import ReadOptions
from sarforge.io.pixels import channels
from sarforge.io.scene import Scene

__all__ = ["Discovery", "ReadOptions", "Scene", "discover", "open_scenes", "read"]

logger = logging.getLogger(__name__)

MAX_WHOLE_PIXELS = 2**31
"""Over all channels, for `read`. Windows of a scene have no such limit."""


def read(uri: storage.Uri, **options: Any) -> SarImage:
    """One whole image, with the values and axis order of the file.

    `options` are the fields of `ReadOptions`. `open_scenes` reads large scenes by window.
    Whatever the reader had to guess is logged as a warning, and kept in `SarImage.notes`.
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
    """The scenes of one product. Their pixels stay in the file until a window is asked for."""
    options = options or ReadOptions()
    return channels.choose(_open(os.fspath(uri), options), options)


def _open(uri: str, options: ReadOptions) -> list[Scene]:
    source = Source(uri)
    try:
        is_file = bool(source.head) or not storage.is_folder(uri)
    except StorageError:
        if len(files_of(uri)) > 1 and not storage.exists(uri):
            return _open_group(source, options)
        if not storage.is_folder(uri):
            storage.check_reachable(uri)
            raise
        is_file = False
    return open_file(source, options) if is_file else _open_folder(source, options)


def _open_folder(folder: Source, options: ReadOptions) -> list[Scene]:
    for name in storage.list_names(folder.uri):
        if folder_format(index := Source(storage.join(folder.uri, name))):
            return [replace(scene, source=str(folder)) for scene in open_file(index, options)]
    products = discover(folder.uri).products
    if len(products) != 1 or products[0] == storage.absolute(folder.uri):
        raise folder.error(
            f"a folder of {len(products):,} products, where one is needed. Name one of its files."
            if products
            else "the folder holds no image that SARForge reads."
        )
    return _open(products[0], options)


def _open_group(group: Source, options: ReadOptions) -> list[Scene]:
    """Files that turn out not to be channels of one image stay separate scenes."""
    files = [Source(uri) for uri in files_of(group.uri)]

    def open_all(options: ReadOptions) -> list[Scene]:
        return [scene for file in files for scene in open_file(file, options)]

    scenes = channels.of_one_kind(open_all, options)
    by_part: dict[str, list[Scene]] = {}
    for scene in scenes:
        by_part.setdefault(scene.part, []).append(scene)
    if all(map(channels.can_stack, by_part.values())):
        return [channels.stack(group, layers, options) for layers in by_part.values()]
    return [
        replace(scene, source=str(group), part="-".join(filter(None, [scene.part, file.name])))
        for file in files
        for scene in open_file(file, options)
    ]

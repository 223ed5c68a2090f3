"""What all evaluation data has in common: where it is, how it is read, and its named splits."""

import hashlib
import math
import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

from sarforge import storage
from sarforge.core.settings import Settings
from sarforge.errors import DataError
from sarforge.io import MAX_WHOLE_PIXELS, ReadOptions, Scene, open_scenes, read
from sarforge.io.image import SarImage, Window

SPLIT_NAMES = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("validation", "val", "valid"), "validation"),
    **dict.fromkeys(("test", "testing"), "test"),
}
_TEST_SPLIT = re.compile(
    r"/15_deg(/|$)|/test(ing)?([-_ ]?(set|split|data))?(/images)?(/[^/]+\.\w+|\.[ct]sv)?$",
    re.IGNORECASE,
)


def _listed(value: Any) -> Any:
    if isinstance(value, str):
        return [item.strip() for item in value.split(",") if item.strip() not in ("", "none")]
    return [value] if isinstance(value, int | float) else value


Listed = BeforeValidator(_listed)
"""Lets a list be written as one value, as `a,b,c`, or as `none`."""
Names = Annotated[tuple[str, ...], Listed]


class DataOptions(Settings):
    data: str
    read: ReadOptions = ReadOptions()
    sensor: str | None = None
    """The sensor's name, which the audit looks for among those of the pretraining data."""
    seed: int = Field(0, ge=0)


def subfolders(uri: str) -> dict[str, str]:
    """URI of each visible folder directly in `uri`, by its name in lower case."""
    names = storage.list_names(uri) if storage.is_folder(uri) else []
    uris = {n.casefold(): storage.join(uri, n) for n in names if "." not in n}
    return {name: folder for name, folder in uris.items() if storage.is_folder(folder)}


def split_folders(uri: str) -> dict[str, str]:
    """The train, validation and test folders in `uri`, under those names."""
    return {SPLIT_NAMES[n]: folder for n, folder in subfolders(uri).items() if n in SPLIT_NAMES}


def refuse_test_split(uri: str) -> None:
    """For data that steers training or a choice of settings."""
    if _TEST_SPLIT.search(storage.absolute(uri)):
        raise DataError(
            f"{storage.redact(uri)}: is a test split, which must not guide training or a sweep. "
            "Give the training or validation split, or the folder that holds them all."
        )


def read_image(uri: str, options: ReadOptions) -> SarImage:
    """As `sarforge.read`, with the product's sensor in the metadata for the audit."""
    scene, *others = open_scenes(uri, options)
    if others or math.prod(scene.shape) > MAX_WHOLE_PIXELS:
        return read(uri, **options.model_dump())  # which says what to do
    return replace(scene.read(), metadata={"sensor": scene.sensor})


def cut(image: SarImage, window: Window) -> SarImage:
    valid = None if image.valid is None else image.valid[window.slices]
    data = image.data[(slice(None), *window.slices)]
    return replace(image, data=data, valid=valid, georeference=None)


def centre_window(shape: tuple[int, ...], side: int) -> Window:
    """At most `side` square, of an image whose shape ends in rows and columns."""
    rows, cols = min(side, shape[-2]), min(side, shape[-1])
    return Window((shape[-2] - rows) // 2, (shape[-1] - cols) // 2, rows, cols)


def centre_of(scene: Scene) -> SarImage:
    """Enough of a scene for the audit, about the same centre."""
    rows, cols = (min(size, 64 + size % 2) for size in scene.shape[1:])
    window = Window((scene.shape[1] - rows) // 2, (scene.shape[2] - cols) // 2, rows, cols)
    return replace(scene.read(window), metadata={"sensor": scene.sensor})


def digest_of(parts: Iterable[object]) -> str:
    """Identifies arrays and images by content, and anything else by its `repr`."""
    digest = hashlib.sha256()
    for part in parts:
        for item in (part.kind, part.data, part.valid) if isinstance(part, SarImage) else (part,):
            if isinstance(item, np.ndarray):
                digest.update(f"{item.dtype}{item.shape}".encode() + item.tobytes())
            else:
                digest.update(repr(item).encode())
    return digest.hexdigest()


def check_channels(images: Iterable[SarImage]) -> None:
    first, *others = images
    for image in others:
        if len(image.data) != len(first.data):
            raise DataError(
                f"{image.source}: has {len(image.data)} channels, and {first.source} has "
                f"{len(first.data)}. Choose common ones with --polarisations."
            )

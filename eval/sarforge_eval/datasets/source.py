"""What all evaluation data has in common: where it is, how it is read, and its named splits."""

import hashlib
import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Annotated, Any, cast

import numpy as np
from pydantic import BeforeValidator, Field, PositiveFloat

from sarforge import storage
from sarforge.core.progress import progress
from sarforge.core.settings import Settings
from sarforge.data.channels import in_common_order
from sarforge.data.tiling import cut as cut
from sarforge.errors import DataError
from sarforge.io import MAX_WHOLE_PIXELS, ReadOptions, Scene, open_scenes, read
from sarforge.io.image import PixelKind, SarImage, Window
from sarforge.io.pixels.grey import are_mostly_grey, in_grey, is_colour
from sarforge.io.products import log_notes
from sarforge.models.frozen import FrozenModel
from sarforge.signal.level import LevelSum, pooled_level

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
    """What every probe is told about its data."""

    data: str
    read: ReadOptions = ReadOptions()
    sensor: str | None = None
    """The sensor's name, which the audit looks for among those of the pretraining data."""
    seed: int = Field(0, ge=0)
    level: Annotated[PositiveFloat | str | None, Field(union_mode="left_to_right")] = None
    """What pixels are divided by, as for `embed` and `predict`."""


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


def read_images(uris: Sequence[str], options: DataOptions) -> list[SarImage]:
    """The images of a data set, with their channels in one order. Readers' guesses are logged."""
    images = []
    with progress("Reading", len(uris)) as update:
        for uri in uris:
            images.append(read_image(uri, options.read))
            update(len(images))
    return prepared(images, options)


def prepared(read: Sequence[SarImage], options: DataOptions) -> list[SarImage]:
    """What `read_images` does to images once they are read."""
    if are_mostly_grey([len(image.data) for image in read]):
        read = [in_grey(image) if is_colour(image) else image for image in read]
    images, notes = [], {image.source: image.notes for image in read}
    for image in read:
        valid = image.validity()  # judged on the whole, before any window is cut from it
        image = replace(image, valid=None if valid.all() else valid)
        images.append(_at_own_level(image) if options.level == "own" else image)
    log_notes(Counter(note for own in notes.values() for note in own))
    return in_common_order(images) if images else []


def _at_own_level(image: SarImage) -> SarImage:
    pixels, kind = image.linear(), "complex" if image.is_complex else "amplitude"
    return replace(
        image, data=pixels / np.float32(pooled_level([pixels])), kind=cast(PixelKind, kind)
    )


def centre_of(scene: Scene) -> SarImage:
    """Enough of a scene for the audit, about the same centre."""
    rows, cols = (min(size, 64 + size % 2) for size in scene.shape[1:])
    window = Window((scene.shape[1] - rows) // 2, (scene.shape[2] - cols) // 2, rows, cols)
    return replace(scene.read(window), metadata={"sensor": scene.sensor})


def digest_of(parts: Iterable[object]) -> str:
    """Identifies arrays and images by content, and anything else by its `repr`."""
    digest = hashlib.sha256()
    for part in parts:
        for item in (
            (part.kind, part.polarisations, part.data, part.valid)
            if isinstance(part, SarImage)
            else (part,)
        ):
            if isinstance(item, np.ndarray):
                digest.update(f"{item.dtype}{item.shape}".encode() + item.tobytes())
            else:
                digest.update(repr(item).encode())
    return digest.hexdigest()


def common_level(
    images: Sequence[SarImage], request: float | str | None, model: FrozenModel | None = None
) -> float:
    """One level for a data set: the one that `model` would take for these images in one call.

    A control that has no model, and so no training level, pools them.
    """
    if request == "own":
        return 1.0  # `read_images` has divided each by its own
    if model is None:
        return request if isinstance(request, float) else pooled_level(i.linear() for i in images)
    preprocessor = model.preprocessor
    images = [preprocessor.ordered_stack(image) for image in images]
    totals = [LevelSum.of(image.linear()) for image in images]
    level = preprocessor.levels.choose(request, totals, images[0].sensor)
    # A probe's labels share whatever level its test data has, so only a trained head can suffer.
    if level.source == "training" or preprocessor.levels.has_head:
        preprocessor.warn(level.warning)
    return level.value

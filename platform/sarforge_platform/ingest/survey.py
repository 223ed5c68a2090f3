"""A first look at each product: enough to name its sensor, spot duplicates and plan the work."""

import hashlib
from collections.abc import Sequence
from typing import Literal

import numpy as np
from pydantic import BaseModel

from sarforge import storage
from sarforge.data import fingerprint
from sarforge.io import open_scenes
from sarforge.io.image import Window
from sarforge.io.labels import open_label
from sarforge.io.scene import Scene
from sarforge.signal.level import LevelSum
from sarforge_platform.ingest.grid import Grid
from sarforge_platform.ingest.options import MIN_SIDE, IngestOptions
from sarforge_platform.ingest.skips import Skip, failure
from sarforge_platform.ingest.sources import Product

MAX_CHANNELS = 4
_READ_WHOLE_PIXELS = 2**18


class SceneInfo(BaseModel, frozen=True):
    product: Product
    part: str
    key: str
    """From the file's name and pixels, so it does not depend on where the file is."""
    label_key: str
    shape: tuple[int, int, int]
    kind: Literal["complex", "amplitude"]
    level: float | None
    """Rough, from a few windows; None if they hold no signal."""
    fingerprint: str
    """In hexadecimal."""
    notes: tuple[str, ...]
    sensor: str
    """From metadata, or empty, until sensors are named."""
    class_name: str | None = None

    @property
    def source(self) -> str:
        return _with_part(storage.redact(self.product.uri), self.part)

    @property
    def name(self) -> str:
        """The path from the source folder on, which is what samples carry."""
        folder = self.product.root.rpartition("/")[2]
        return _with_part(f"{folder}/{self.product.path}", self.part)

    @property
    def layers(self) -> tuple[str, ...]:
        return tuple(layer for layer in ("mask", "height") if getattr(self.product, layer))

    def grid(self, options: IngestOptions) -> Grid:
        return Grid.centred(Window(0, 0, *self.shape[1:]), options.tile, options.overlap)


class Survey(BaseModel):
    scenes: list[SceneInfo] = []
    skips: list[Skip] = []


def _with_part(name: str, part: str) -> str:
    return f"{name}#{part}" if part else name


def _window(shape: Sequence[int], quarters: int) -> Window:
    """A window of the fingerprint's size on the diagonal; 2 quarters is the centre."""
    rows, cols = (min(size, fingerprint.SIDE) for size in shape[1:])
    return Window((shape[1] - rows) * quarters // 4, (shape[2] - cols) * quarters // 4, rows, cols)


def _label_key(product: Product, shape: Sequence[int]) -> str:
    """Also proves that each label fits its scene and can be read to its last row."""
    digest = hashlib.sha256()
    for uri in filter(None, (product.mask, product.height)):
        label = open_label(uri, shape)
        for window in (_window(shape, 2), Window(shape[1] - 1, 0, 1, shape[2])):
            digest.update((label.codes if uri == product.mask else label.height)(window).tobytes())
        digest.update(str(storage.size(uri)).encode())
    return digest.hexdigest()[:16]


def _describe(product: Product, scene: Scene) -> SceneInfo:
    _, rows, cols = scene.shape
    is_small = rows * cols <= _READ_WHOLE_PIXELS
    windows = (
        [Window(0, 0, rows, cols)] if is_small else [_window(scene.shape, q) for q in (1, 2, 3)]
    )
    images = [scene.read(window) for window in windows]
    identity = [product.path.rpartition("/")[2], scene.part, *map(int, scene.shape)]
    digest, level = hashlib.sha256(repr(identity).encode()), LevelSum()
    has_phase = varies = False
    for image in images:
        pixels = image.linear()
        digest.update(pixels.tobytes())
        has_phase |= image.is_complex and bool(pixels.imag.any())
        varies |= bool((pixels != pixels[:, :1, :1]).any())
        level += LevelSum.of(pixels)
    notes = scene.notes
    if detected := (scene.kind == "complex" and varies and not has_phase):
        notes += ("Stored as complex with no imaginary part, so taken as amplitude.",)
    return SceneInfo(
        product=product,
        part=scene.part,
        key=digest.hexdigest()[:24],
        label_key=_label_key(product, scene.shape),
        shape=scene.shape,
        kind="complex" if scene.kind == "complex" and not detected else "amplitude",
        level=level.level if level.pixels and np.isfinite(level.level) else None,
        fingerprint=fingerprint.fingerprint(images[len(images) // 2]).hex(),
        notes=notes,
        sensor=scene.sensor or "",
    )


def _unsuitable(scene: Scene) -> str | None:
    channels, rows, cols = scene.shape
    if min(rows, cols) < MIN_SIDE:
        return f"too small: {rows}×{cols} pixels, and a tile needs {MIN_SIDE}×{MIN_SIDE}."
    if channels > MAX_CHANNELS:
        return f"has {channels} bands, and a sample holds up to {MAX_CHANNELS} polarisations."
    return None


class Batch(BaseModel):
    """The products that one task surveys."""

    products: list[Product]


def survey(batch: Batch, options: IngestOptions) -> Survey:
    found = Survey()
    for product in batch.products:
        try:
            scenes = open_scenes(product.uri, options.read)
        except Exception as error:  # whatever one file does to a reader, the others go on
            found.skips.append(failure(product.uri, storage.redact(product.uri), error))
            continue
        for scene in scenes:
            source = _with_part(storage.redact(product.uri), scene.part)
            try:
                if reason := _unsuitable(scene):
                    found.skips.append(Skip(source=source, kind="unsuitable", reason=reason))
                else:
                    found.scenes.append(_describe(product, scene))
            except Exception as error:
                found.skips.append(failure(product.uri, source, error))
    return found

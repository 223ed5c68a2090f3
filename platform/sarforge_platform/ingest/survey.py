"""A first look at each product: enough to name its sensor, spot duplicates and plan the work."""

import hashlib
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Literal

import numpy as np
from pydantic import BaseModel

from sarforge import storage
from sarforge.data import fingerprint
from sarforge.data.tiling import Grid
from sarforge.errors import SarforgeError
from sarforge.io import open_scenes
from sarforge.io.image import LookSide, NearRange, RangeAxis, Window
from sarforge.io.labels import LabelsMissError
from sarforge.io.pixels.grey import is_colour
from sarforge.io.products import Product, Skip, failure
from sarforge.io.scene import UNREADABLE, Scene
from sarforge.moved import renamed
from sarforge.signal.level import LevelSum
from sarforge_platform.ingest.options import MIN_SIDE, IngestOptions

MAX_CHANNELS = 4
_READ_WHOLE_PIXELS = 2**18
_MSTAR_NAME = re.compile(r"h[bc]\d{5}\b.*", re.IGNORECASE)
_PICTURE = re.compile(r"\.(jpe?g|png|bmp)$", re.IGNORECASE)


class SceneInfo(BaseModel, frozen=True):
    """What the survey found out about one scene."""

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
    polarisations: tuple[str, ...] = ()
    """In the file's order, and in the sensor's once sensors are named."""
    range_axis: RangeAxis | None = None
    spacing: tuple[float, float] | None = None
    look_side: LookSide | None = None
    near_range: NearRange | None = None
    calibration: float | None = None
    """The product's factor from amplitude to √σ⁰ at its centre, unless it has been applied."""
    is_colour: bool = False
    """True for three unnamed channels of 8 bits."""
    is_tinted: bool = False
    """True for colour among a sensor's grey scenes, once sensors are named. It is read as grey."""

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

    def is_small(self, options: IngestOptions) -> bool:
        """True if two tiles would not fit side by side."""
        return max(self.shape[1:]) < 2 * options.tile - options.overlap

    def grid(self, options: IngestOptions) -> Grid:
        """A small image without labels is a chip, and is kept whole with its subject central."""
        is_chip = self.is_small(options) and not self.layers
        tile = max(*self.shape[1:], options.tile) if is_chip else options.tile
        return Grid.covering(Window(0, 0, *self.shape[1:]), tile, options.overlap)


class Survey(BaseModel):
    """The scenes that can be ingested, and what cannot."""

    scenes: list[SceneInfo] = []
    skips: list[Skip] = []


def _with_part(name: str, part: str) -> str:
    return f"{name}#{part}" if part else name


def _window(shape: Sequence[int], quarters: int) -> Window:
    """A window of the fingerprint's size on the diagonal; 2 quarters is the centre."""
    rows, cols = (min(size, fingerprint.SIDE) for size in shape[1:])
    return Window((shape[1] - rows) * quarters // 4, (shape[2] - cols) * quarters // 4, rows, cols)


def _check_labels(
    product: Product, scene: Scene, options: IngestOptions
) -> tuple[Product, str, tuple[str, ...]]:
    """The product with the labels that this scene has, a digest of them, and their notes.

    Raises unless each fits and reads to its end. Shapes may miss some of a product's bursts.
    """
    digest, shape, notes = hashlib.sha256(), scene.shape, set[str]()
    for layer in ("mask", "height"):
        if (uri := getattr(product, layer)) is None:
            continue
        try:
            label = options.open_label(product, layer, scene)
        except LabelsMissError:
            if not scene.part:
                raise
            product = product.model_copy(update={layer: None})
            notes.add(f"No label touches this part of its product, so it has no {layer}.")
            continue
        notes.update(label.notes)
        for window in (_window(shape, 2), Window(shape[1] - 1, 0, 1, shape[2])):
            digest.update((label.codes if layer == "mask" else label.height)(window).tobytes())
        digest.update(f"{storage.size(uri)}{label.digest}".encode())
    return product, digest.hexdigest()[:16], tuple(sorted(notes))


def _range_axis(
    product: Product, scene: Scene, is_chip: bool
) -> tuple[RangeAxis | None, tuple[str, ...]]:
    """With a note, where it is assumed. Chips and pictures come in either orientation."""
    if scene.range_axis:
        return scene.range_axis, ()
    if _MSTAR_NAME.fullmatch(product.path.rpartition("/")[2]):
        return "rows", ("Named like an MSTAR chip, so range is taken to run down the rows.",)
    if is_chip or _PICTURE.search(product.path):
        return None, ()
    return "cols", ("Range is taken to run across the columns. If not, give --range-axis rows.",)


def _central_calibration(scene: Scene) -> float | None:
    """Only for a warning, so a damaged table does not keep the pixels from being ingested."""
    with suppress(SarforgeError):
        if scene.calibration:
            centre = Window(scene.shape[1] // 2, scene.shape[2] // 2, 1, 1)
            factor = float(np.ravel(scene.calibration(centre))[0])
            return factor if 0 < factor < np.inf else None
    return None


def _describe(product: Product, scene: Scene, options: IngestOptions) -> SceneInfo:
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
    product, label_key, label_notes = _check_labels(product, scene, options)
    range_axis, axis_notes = _range_axis(product, scene, max(rows, cols) < 2 * options.tile)
    notes = scene.notes + label_notes + axis_notes
    if detected := (scene.kind == "complex" and varies and not has_phase):
        notes += ("Stored as complex with no imaginary part, so taken as amplitude.",)
    return SceneInfo(
        product=product,
        part=scene.part,
        key=digest.hexdigest()[:24],
        label_key=label_key,
        shape=scene.shape,
        kind="complex" if scene.kind == "complex" and not detected else "amplitude",
        level=level.level if level.pixels and np.isfinite(level.level) else None,
        fingerprint=fingerprint.fingerprint(images[len(images) // 2]).hex(),
        notes=notes,
        sensor=scene.sensor or "",
        polarisations=scene.polarisations,
        range_axis=range_axis,
        spacing=scene.spacing,
        look_side=scene.look_side,
        near_range=scene.near_range,
        calibration=_central_calibration(scene),
        is_colour=is_colour(images[0]),
    )


def _unsuitable(scene: Scene) -> str | None:
    channels, rows, cols = scene.shape
    if min(rows, cols) < MIN_SIDE:
        return f"too small: {rows}×{cols} pixels, and a tile needs {MIN_SIDE}×{MIN_SIDE}."
    if channels > MAX_CHANNELS:
        return f"has {channels} bands, and a sample holds up to {MAX_CHANNELS} polarisations."
    return None


class ProductBatch(BaseModel):
    """The products that one task surveys."""

    products: list[Product]


def survey(batch: ProductBatch, options: IngestOptions) -> Survey:
    """Open each product of a batch, and describe its scenes."""
    found = Survey()
    for product in batch.products:
        try:
            scenes = open_scenes(product.uri, options.read)
        except Exception as error:  # whatever one file does to a reader, the others go on
            found.skips.append(failure(product.uri, storage.redact(product.uri), error))
            continue
        for part, cause in scenes[0].metadata.get(UNREADABLE, {}).items():
            source = _with_part(storage.redact(product.uri), part)
            found.skips.append(Skip(source=source, kind="failed", reason=cause))
        for scene in scenes:
            source = _with_part(storage.redact(product.uri), scene.part)
            try:
                if reason := _unsuitable(scene):
                    found.skips.append(Skip(source=source, kind="unsuitable", reason=reason))
                else:
                    found.scenes.append(_describe(product, scene, options))
            except Exception as error:
                found.skips.append(failure(product.uri, source, error))
    return found


__getattr__ = renamed(__name__)

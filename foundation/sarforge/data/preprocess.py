"""The one road from a reader's pixels to a network's input (see docs/architecture.md).

`measure` is the part that needs no model, and is what ingest stores. `Preprocessor` adds a model's
channel order and level, and `levelled` then fills nodata.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sarforge import storage
from sarforge.data.channels import ChannelRule, order_of_dates, pick_channels, pick_scene_channels
from sarforge.data.levels import Level, LevelRequest, LevelRule
from sarforge.data.scale import ScaleRule
from sarforge.data.tiling import even_windows
from sarforge.io.image import SarImage, Window
from sarforge.io.nodata import filled
from sarforge.io.polarisation import is_stack
from sarforge.io.scene import Scene
from sarforge.signal.condition import condition
from sarforge.signal.level import LevelSum

_READ_SIDE = 1024
logger = logging.getLogger(__name__)


class Measured(NamedTuple):
    """An image's pixels before they are divided by a level."""

    pixels: np.ndarray
    """(channels, rows, cols) complex64 or float32 amplitude, oriented, and zero at nodata."""
    valid: np.ndarray
    """(rows, cols) bool."""

    def levelled(self, level: float) -> np.ndarray:
        """The pixels as a network takes them: divided by `level`, with nodata filled."""
        pixels = self.pixels / np.float32(level)
        return np.ascontiguousarray(
            pixels if self.valid.all() else filled(pixels, self.valid[None])
        )


def measure(
    image: SarImage, tops_phase: np.ndarray | None = None, conditioned: bool = True
) -> Measured:
    """Orient an image, find its nodata, make it linear and, if it is complex, condition it.

    `tops_phase` is the annotated ramp over the oriented image.
    """
    image = image.oriented()
    valid = image.validity()
    pixels = image.linear(valid)
    return Measured(
        condition(pixels, tops_phase) if conditioned and image.is_complex else pixels, valid
    )


def oriented(layer: np.ndarray, image: Scene | SarImage) -> np.ndarray:
    """A layer on an image's grid, from the file's axis order to that of models, or back."""
    return layer.swapaxes(-1, -2) if image.transposed else layer


def tops_phase_of(scene: Scene, window: Window) -> np.ndarray | None:
    """The annotated ramp over a window, oriented."""
    if scene.tops_phase is None:
        return None
    return oriented(np.broadcast_to(scene.tops_phase(window), window[2:]), scene)


def measure_window(scene: Scene, window: Window) -> Measured:
    """`measure` for a window of a scene, with its TOPS ramp if that is known."""
    return measure(scene.read(window), tops_phase_of(scene, window))


def _part(layer: np.ndarray, window: Window) -> np.ndarray:
    return layer[..., *window.slices]


def _pixels_in(image: SarImage, window: Window) -> tuple[np.ndarray, np.ndarray | None]:
    return _part(image.data, window), None if image.valid is None else _part(image.valid, window)


def scene_of(image: SarImage) -> Scene:
    """An image in memory, read by window like any other scene."""
    (channels, rows, cols), read_window = image.data.shape, partial(_pixels_in, image)
    scene = Scene(image.source, "array", (channels, rows, cols), image.kind, read_window)
    if (noise := image.noise) is not None:
        scene = replace(scene, noise=partial(_part, noise), noise_is_pending=True)
    return replace(scene, polarisations=image.polarisations, transposed=image.transposed)


def level_sum(scene: Scene) -> LevelSum:
    """One pass over a scene's pixels, by window."""
    windows = even_windows(scene.shape[1:], _READ_SIDE)
    return sum((LevelSum.of(scene.read(window).linear()) for window in windows), LevelSum())


@dataclass(frozen=True)
class Preprocessor:
    """What a model remembers of its training data, applied to new images. It gives each kind of
    warning once.
    """

    channels: ChannelRule
    levels: LevelRule
    scale: ScaleRule = field(default_factory=ScaleRule)
    _warned: set[str] = field(default_factory=set, repr=False, compare=False)

    def warn(self, message: str, source: str = "") -> None:
        kind = "".join(filter(str.isalpha, message))
        if message and kind not in self._warned:
            self._warned.add(kind)
            logger.warning("%s", f"{storage.redact(source)}: {message}" if source else message)

    def _select(self, names: tuple[str, ...], count: int, source: str, for_maps: bool) -> list[int]:
        indices, warning = self.channels.select(names, count, source, for_maps)
        self.warn(warning, source or "The image")
        return indices

    def ordered(self, image: SarImage, for_maps: bool = False) -> SarImage:
        """The image with the model's channels, in the model's order."""
        names, count = image.polarisations, len(image.data)
        return pick_channels(image, self._select(names, count, image.source, for_maps))

    def ordered_stack(self, image: SarImage) -> SarImage:
        """`ordered`, except for a stack of dates that holds several of the network's inputs."""
        inputs, rest = divmod(len(image.data), self.channels.width)
        names = image.polarisations
        if inputs < 2 or rest or (names and not is_stack(names)):
            return self.ordered(image)
        return (
            pick_channels(image, order_of_dates(self.channels.layouts, names)) if names else image
        )

    def ordered_scene(self, scene: Scene, for_maps: bool = False) -> Scene:
        names, count = scene.polarisations, scene.shape[0]
        return pick_scene_channels(scene, self._select(names, count, scene.source, for_maps))

    def levels_of(self, images: Sequence[SarImage], request: LevelRequest = None) -> list[Level]:
        """The level of each image, when they come in one call. Warns of a scale that is off."""
        for image in images:
            self.warn(self.scale.warning(image.spacing), image.source)
        if level := self.levels.given(request):
            return [level] * len(images)
        totals = [LevelSum.of(image.linear()) for image in images]
        levels = self.levels.share(request, totals, [image.sensor for image in images])
        for level in set(levels):
            self.warn(level.warning)
        return levels

    def level_of_scene(self, scene: Scene, request: LevelRequest = None) -> Level:
        level = self.levels.given(request) or self.levels.choose(
            request, [level_sum(scene)], scene.sensor
        )
        self.warn(level.warning)
        return level

"""Joining the polarisations of a scene, and choosing among a product's parts and channels."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from sarforge.errors import ReadError, suggest
from sarforge.io.containers.source import Source
from sarforge.io.image import RangeAxis, Window
from sarforge.io.options import ReadOptions
from sarforge.io.pixels.radiometry import calibrated, denoised
from sarforge.io.pixels.resample import resampled
from sarforge.io.pixels.tables import Field
from sarforge.io.polarisation import (
    channel_name,
    in_standard_order,
    is_stack,
    polarisation_of,
    tag_of,
)
from sarforge.io.scene import Pixels, Scene


def _grid(scene: Scene) -> tuple[str, ...] | None:
    transform = scene.georeference and scene.georeference.transform
    return tuple(f"{term:.9g}" for term in transform) if transform else None


def can_stack(scenes: Sequence[Scene]) -> bool:
    """Whether these scenes are the polarisations of one image."""
    alike = {(scene.shape, scene.kind, scene.transposed) for scene in scenes}
    if len({_grid(scene) for scene in scenes} - {None}) > 1:
        return False
    names = {scene.polarisations for scene in scenes if scene.polarisations}
    return len(alike) == 1 and scenes[0].shape[0] == 1 and len(names) == len(scenes)


def of_one_kind(
    open_all: Callable[[ReadOptions], list[Scene]], options: ReadOptions
) -> list[Scene]:
    """The polarisations of one image, which must not be guessed to be amplitude and intensity.

    The evidence for amplitude is the firmer, so it settles the matter.
    """
    scenes = open_all(options)
    guessed = all(any(note.startswith("Taken as") for note in s.notes) for s in scenes)
    if not guessed or {scene.kind for scene in scenes} != {"amplitude", "intensity"}:
        return scenes
    note = "Taken as amplitude, as one of its polarisations is; --pixels intensity says otherwise."
    return [s.noting(note) for s in open_all(options.model_copy(update={"pixels": "amplitude"}))]


def _stacked(fields: Sequence[Field | None]) -> Field | None:
    """None unless every channel has one."""
    known = [field for field in fields if field]

    def whole(window: Window) -> np.ndarray:
        shape = (1, window.rows, window.cols)
        return np.concatenate([np.broadcast_to(field(window), shape) for field in known])

    return whole if len(known) == len(fields) else None


def stack(source: Source, scenes: Sequence[Scene], options: ReadOptions) -> Scene:
    """One scene from one scene for each polarisation. Unwanted ones are never read."""
    if len(scenes) == 1:
        return replace(scenes[0], source=str(source))
    if not can_stack(scenes):
        raise source.error(
            "its polarisations differ in size, place or kind. Read their files one by one."
        )
    by_name = {scene.polarisations[0]: scene for scene in scenes}
    names = in_standard_order(set(options.polarisations) & set(by_name) or by_name)
    layers = [by_name[name] for name in names]

    def read_window(window: Window) -> Pixels:
        data, masks = zip(*(layer.read_window(window) for layer in layers), strict=True)
        known = [mask for mask in masks if mask is not None]
        return np.concatenate(data), np.logical_and.reduce(known) if known else None

    def verify() -> None:
        for layer in layers:
            if layer.verify:
                layer.verify()

    return replace(
        layers[0],
        verify=verify,
        source=str(source),
        shape=(len(layers), *layers[0].shape[1:]),
        read_window=read_window,
        polarisations=tuple(names),
        calibration=_stacked([layer.calibration for layer in layers]),
        noise=_stacked([layer.noise for layer in layers]),
        notes=tuple(dict.fromkeys(note for layer in layers for note in layer.notes)),
    )


def is_within(part: str, wanted: str | None) -> bool:
    """Whether "IW1-burst3" is what "IW1" or "iw1-burst3" asks for."""
    return not wanted or re.match(rf"{re.escape(wanted)}(-|$)", part, re.IGNORECASE) is not None


def no_such_part(source: object, wanted: str, parts: Sequence[str]) -> ReadError:
    """The error for a `--part` that is none of `parts`."""
    return ReadError(f"{source}: has no part '{wanted}'. {suggest(wanted, parts)}")


def _with_polarisations(scene: Scene, wanted: tuple[str, ...]) -> Scene | None:
    if not scene.polarisations and scene.shape[0] == len(wanted):
        return replace(scene, polarisations=wanted)
    if is_stack(names := scene.polarisations):
        if not any(map(polarisation_of, names)) and len(wanted) == 1:
            return replace(scene, polarisations=tuple(channel_name(wanted[0], n) for n in names))
        if not any(map(polarisation_of, names)):
            return _with_polarisations(replace(scene, polarisations=()), wanted)
        tags = dict.fromkeys(map(tag_of, names))
        wanted = tuple(channel_name(name, tag) for tag in tags for name in wanted)
    if not set(wanted) <= set(scene.polarisations):
        return None
    return scene.only([scene.polarisations.index(name) for name in wanted])


def _with_range_axis(scene: Scene, axis: RangeAxis) -> Scene:
    if scene.range_axis is None:
        return replace(scene, range_axis=axis)
    if scene.range_axis == axis:
        return scene
    return scene.noting("--range-axis is ignored, since the product states its own axes.")


def choose(scenes: list[Scene], options: ReadOptions) -> list[Scene]:
    """Apply the options that mean the same in every format."""
    first = scenes[0]
    if options.part and first.part:
        parts = [scene.part for scene in scenes]
        scenes = [scene for scene in scenes if is_within(scene.part, options.part)]
        if not scenes:
            raise no_such_part(first.source, options.part, parts)
    if wanted := options.polarisations:
        held = ", ".join(scenes[0].polarisations) or f"{scenes[0].shape[0]} unnamed channel(s)"
        scenes = [chosen for scene in scenes if (chosen := _with_polarisations(scene, wanted))]
        if not scenes:
            raise ReadError(
                f"{first.source}: does not hold {', '.join(wanted)}; it has {held}. "
                "Check --polarisations."
            )
    if options.range_axis:
        scenes = [_with_range_axis(scene, options.range_axis) for scene in scenes]
    if options.calibrate:
        scenes = [calibrated(scene) for scene in scenes]
    if options.spacing:
        scenes = [resampled(scene, options.spacing) for scene in scenes]
    # Last, since few means of many looks fall under the noise, and many single looks do.
    return [denoised(scene) for scene in scenes] if options.denoise else scenes

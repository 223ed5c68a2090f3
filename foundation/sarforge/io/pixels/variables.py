"""Finding the image among the named arrays of a .npz, .mat or plain HDF5 file."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from sarforge.io.containers.arrays import Array, array_bands
from sarforge.io.containers.bands import joined
from sarforge.io.containers.source import Source
from sarforge.io.options import ReadOptions
from sarforge.io.pixels import channels
from sarforge.io.pixels.interpret import make_scene
from sarforge.io.pixels.names import is_ancillary
from sarforge.io.polarisation import polarisation_in
from sarforge.io.scene import Scene

_SMALLEST_SIDE = 5  # smaller matrices are geometry or settings
_PAIRS = (("i", "q"), ("re", "im"), ("real", "imag"))


class Variable(NamedTuple):
    shape: tuple[int, ...]
    load: Callable[[], Array]


def open_variables(
    source: Source,
    format: str,
    variables: Mapping[str, Variable],
    options: ReadOptions,
    **facts: Any,
) -> Scene:
    """The only image, an I/Q pair, an array for each polarisation, or the one that `part` names."""
    images = [
        name
        for name, variable in variables.items()
        if sum(side >= _SMALLEST_SIDE for side in variable.shape) >= 2
    ]

    def scene_of(name: str, options: ReadOptions = options) -> Scene:
        bands = array_bands(source, variables[name].load())
        bands = replace(bands, names=(name,) * bands.shape[0])
        return make_scene(source, format, bands, options, **facts)

    if options.part and options.part in variables:
        return scene_of(options.part)
    if options.part and len(images) > 1:
        raise channels.no_such_part(source, options.part, images)
    if not images:
        raise source.error(
            f"holds no array of at least {_SMALLEST_SIDE} × {_SMALLEST_SIDE} numbers."
        )
    if len(images) == 1:
        return scene_of(images[0])
    spelling = {name.lower(): name for name in images}
    for pair in _PAIRS:
        if set(pair) == set(spelling):
            parts = [array_bands(source, variables[spelling[name]].load()) for name in pair]
            if all(part.shape[0] == 1 for part in parts):
                return make_scene(
                    source, format, joined(source, parts), options, "complex", **facts
                )
    radar = [name for name in images if not is_ancillary(name)]
    if radar and len({polarisation_in(name) for name in radar} - {None}) == len(radar):
        layers = channels.of_one_kind(lambda o: [scene_of(name, o) for name in radar], options)
        scene = channels.stack(source, layers, options)
        others = ", ".join(name for name in images if name not in radar)
        return scene.noting(f"Left out, as no radar channel: {others}.") if others else scene
    raise source.error(
        f"holds several arrays: {', '.join(images[:12])}. "
        "Name the image with --part (part= in Python)."
    )

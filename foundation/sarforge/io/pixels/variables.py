"""Finding the image among the named arrays of a .npz, .mat or plain HDF5 file."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any, NamedTuple

from sarforge.io.containers.arrays import Array, array_bands
from sarforge.io.containers.bands import Bands, joined
from sarforge.io.containers.declared import with_attributes
from sarforge.io.containers.source import Source
from sarforge.io.options import ReadOptions
from sarforge.io.pixels import channels
from sarforge.io.pixels.interpret import make_scene
from sarforge.io.pixels.names import iq_pairs, is_ancillary
from sarforge.io.polarisation import in_standard_order, polarisation_in
from sarforge.io.scene import Scene

_SMALLEST_SIDE = 5  # smaller matrices are geometry or settings


class Variable(NamedTuple):
    """A named array, which is loaded only if it is needed."""

    shape: tuple[int, ...]
    load: Callable[[], Array]
    attrs: Mapping[str, Any] = MappingProxyType({})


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

    def bands_of(name: str) -> Bands:
        bands = array_bands(source, variables[name].load())
        return with_attributes(
            replace(bands, names=(name,) * bands.shape[0]), variables[name].attrs
        )

    def scene_of(name: str, options: ReadOptions = options) -> Scene:
        return make_scene(source, format, bands_of(name), options, **facts)

    def without_others(scene: Scene, kept: list[str]) -> Scene:
        others = ", ".join(name for name in images if name not in kept)
        return scene.noting(f"Left out, as no radar channel: {others}.") if others else scene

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
    radar = [name for name in images if not is_ancillary(name)]
    paired = [radar[index] for index in iq_pairs(radar, range(len(radar)))]
    found = [polarisation_in(name) for name in paired[::2]]
    if len(paired) == 2 or (paired and None not in found and len(set(found)) == len(found)):
        order = [None, *in_standard_order(filter(None, found))]
        paired = sorted(paired, key=lambda name: order.index(polarisation_in(name)))
        parts = list(map(bands_of, paired))
        if all(part.shape[0] == 1 and part.dtype.kind != "c" for part in parts):
            bands = replace(joined(source, parts), names=tuple(paired))
            scene = make_scene(source, format, bands, options, "complex", **facts)
            return without_others(scene, paired)
    if radar and len({polarisation_in(name) for name in radar} - {None}) == len(radar):
        layers = channels.of_one_kind(lambda o: [scene_of(name, o) for name in radar], options)
        return without_others(channels.stack(source, layers, options), radar)
    raise source.error(
        f"holds several arrays: {', '.join(images[:12])}. "
        "Name the image with --part (part= in Python)."
    )

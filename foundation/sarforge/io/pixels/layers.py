"""Scenes from named layers of one grid, as SNAP, PolSARpro, NetCDF and Zarr store them."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sarforge.io.containers.bands import Bands, joined
from sarforge.io.containers.source import Source
from sarforge.io.image import Window
from sarforge.io.options import ReadOptions
from sarforge.io.pixels import names
from sarforge.io.pixels.interpret import make_scene, unpacked
from sarforge.io.polarisation import band_polarisation, in_standard_order
from sarforge.io.scene import Scene

# Each row gives the power of one polarisation from the matrix elements named.
_POWERS: dict[str, tuple[tuple[str, ...], list[list[float]]]] = {
    "C3": (("C11", "C22", "C33"), [[1, 0, 0], [0, 0.5, 0], [0, 0, 1]]),
    "T3": (
        ("T11", "T22", "T33", "T12_real"),
        [[0.5, 0.5, 0, 1], [0, 0, 0.5, 0], [0.5, 0.5, 0, -1]],
    ),
    "C2": (("C11", "C22"), [[1, 0], [0, 1]]),
    "T2": (("T11", "T22", "T12_real"), [[0.5, 0.5, 1], [0.5, 0.5, -1]]),
}
_CHANNELS = {"C3": ("HH", "HV", "VV"), "T3": ("HH", "HV", "VV"), "T2": ("HH", "VV")}


class Layer(NamedTuple):
    unit: str
    open: Callable[[], Bands]


def matrix_of(has: Callable[[str], object]) -> str | None:
    """Which polarimetric matrix has the elements for which `has` is true."""
    for letter in "CT":
        if has(f"{letter}11") and has(f"{letter}22"):
            is_larger = any(has(f"{letter}{name}") for name in ("33", "13_real", "23_real"))
            return f"{letter}{4 if has(f'{letter}44') else 3 if is_larger else 2}"
    return None


def matrix_scene(
    source: Source,
    format: str,
    matrix: str,
    element: Callable[[str], Bands],
    options: ReadOptions,
    **facts: Any,
) -> Scene:
    """The power of each polarisation. C2 does not say which they are, so `facts` may."""
    if matrix not in _POWERS:
        raise source.error("its matrix is larger than 3 × 3. Convert it to C3 or T3.")
    needed, weights = _POWERS[matrix]
    parts = [element(name) for name in needed]
    # An off-diagonal element may be truly zero, whatever its nodata value.
    parts = [
        p if n[1] == n[2] else replace(p, nodata=None) for n, p in zip(needed, parts, strict=True)
    ]
    elements = unpacked(joined(source, parts))

    def read(window: Window) -> np.ndarray:
        if matrix == "C2":
            return elements.read(window)
        return np.tensordot(np.array(weights, np.float32), elements.read(window), 1)

    powers = replace(elements, shape=(len(weights), *elements.shape[1:]), read=read)
    note = f"Read the power of each polarisation from {matrix}, and not their correlations."
    stated = facts.pop("polarisations", ())
    labels = _CHANNELS.get(matrix) or (stated if len(stated) == 2 else ())
    return make_scene(
        source, format, powers.noting(note), options, "intensity", polarisations=labels, **facts
    )


def _images(labels: Mapping[str, str]) -> dict[str, list[str]]:
    """Names that differ in no more than polarisation and form are one image.

    Its part is named by what else they say, such as a swath or a date.
    """
    images: dict[str, list[str]] = {}
    for name in labels:
        words = re.split(r"[\W_]+", re.sub(r"_(mst|slv\d*)(?=_)", "", name))
        rest = [word for word in words if not band_polarisation(word) and not names.is_form(word)]
        images.setdefault("-".join(rest), []).append(name)
    return images


def _in_channel_order(members: Sequence[str], labels: Mapping[str, str]) -> list[str]:
    chosen = [members[index] for index in names.radar_bands([labels[name] for name in members])]
    found = [band_polarisation(name) for name in chosen]
    if None in found:
        return chosen
    order = in_standard_order(set(filter(None, found)))
    return sorted(chosen, key=lambda name: order.index(band_polarisation(name) or ""))


def scenes_of_layers(
    source: Source, format: str, layers: Mapping[str, Layer], options: ReadOptions, **facts: Any
) -> list[Scene]:
    """A scene for each image among the layers, or only the layer that `part` names.

    `polarisations` among the `facts` are the product's, for layers that name none.
    """
    if options.part and options.part in layers:
        layers = {options.part: layers[options.part]}
    if matrix := matrix_of(layers.get):

        def element(name: str) -> Bands:
            if name not in layers:
                raise source.error(f"its {matrix} matrix lacks {name}. Export it again.")
            return layers[name].open()

        return [matrix_scene(source, format, matrix, element, options, **facts)]
    labels = {name: f"{name} {layer.unit}" for name, layer in layers.items()}
    radar = {
        n: label for n, label in labels.items() if n == options.part or not names.is_ancillary(n)
    }
    radar = {name: label for name, label in radar.items() if band_polarisation(name)} or radar
    if not radar:
        raise source.error(f"holds no radar image, only: {', '.join(layers) or 'metadata'}.")
    images, stated = _images(radar), facts.pop("polarisations", ())
    subjects = {re.sub(r"-?time\d+", "", part) for part in images}
    if len(subjects) > 1 and not all(map(band_polarisation, radar)):
        raise source.error(
            f"holds several arrays: {', '.join(list(radar)[:12])}. "
            "Name the image with --part (part= in Python)."
        )
    scenes = []
    for part, members in images.items():
        chosen = _in_channel_order(members, radar)
        parts = {name: layers[name].open() for name in chosen}
        bands = joined(source, list(parts.values()))
        bands = replace(
            bands, names=tuple(radar[n] for n in parts for _ in range(parts[n].shape[0]))
        )
        if others := [name for name in layers if name not in radar]:
            bands = bands.noting(f"Left out, as no radar channel: {', '.join(others)}.")
        scene = make_scene(source, format, bands, options, part=part * (len(images) > 1), **facts)
        if not scene.polarisations and len(stated) == scene.shape[0] == 1:
            scene = replace(scene, polarisations=stated)
        scenes.append(scene)
    return scenes

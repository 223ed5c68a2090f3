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
_OTHER_UNITS = re.compile(r"(?i)(abs_)?phase|coherence|deg(rees?)?|rad(ians?)?|m|met(er|re)s?")
_CHANNELS = {"C3": ("HH", "HV", "VV"), "T3": ("HH", "HV", "VV"), "T2": ("HH", "VV")}


class Layer(NamedTuple):
    """A named array of a product, which is opened only if it is needed."""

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


def _radar_layers(layers: Mapping[str, Layer], part: str | None) -> dict[str, str]:
    """The name and unit of each layer that holds radar returns, by its name.

    SNAP names phases, height factors and the like after a polarisation too. Beside layers that say
    what they hold, one that does not is kept only if it belongs to the same image or to a date.
    """
    labels = {
        name: f"{name} {layer.unit}"
        for name, layer in layers.items()
        if name == part or not (names.is_ancillary(name) or _OTHER_UNITS.fullmatch(layer.unit))
    }
    labels = {name: label for name, label in labels.items() if band_polarisation(name)} or labels
    listed = list(labels)
    paired = [listed[i] for i in names.iq_pairs(list(labels.values()), range(len(labels)))]
    sure = {name for name in listed if name in paired or names.states_form(labels[name])}
    images = _images(labels)
    subjects = {_subject(part) for part, members in images.items() if sure.intersection(members)}
    if not (paired or (sure and all(map(band_polarisation, labels)))):
        return labels
    kept = {n for part, members in images.items() if _subject(part) in subjects for n in members}
    return {name: label for name, label in labels.items() if name in kept}


def _subject(part: str) -> str:
    """A part's name without its dates, swaths and other words that hold a number."""
    return "-".join(word for word in part.split("-") if not re.search(r"^\d|\d$", word))


def _in_channel_order(members: Sequence[str], labels: Mapping[str, str]) -> list[str]:
    chosen = [members[index] for index in names.radar_bands([labels[name] for name in members])]
    found = [band_polarisation(name) for name in chosen]
    if None in found:
        return chosen
    order = in_standard_order(set(filter(None, found)))
    return sorted(chosen, key=lambda name: order.index(band_polarisation(name) or ""))


def _names(label: str, bands: Bands) -> list[str]:
    """A layer's bands may have names of their own. A lone band's only adds its polarisation."""
    own = bands.names or ("",) * bands.shape[0]
    if len(own) == 1:
        own = ("" if band_polarisation(label) else band_polarisation(own[0]) or "",)
    return [f"{label} {name}".strip() for name in own]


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
    radar = _radar_layers(layers, options.part)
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
        bands = replace(bands, names=tuple(n for k in parts for n in _names(radar[k], parts[k])))
        if others := [name for name in layers if name not in radar]:
            bands = bands.noting(f"Left out, as no radar channel: {', '.join(others)}.")
        scene = make_scene(source, format, bands, options, part=part * (len(images) > 1), **facts)
        if not scene.polarisations and len(stated) == scene.shape[0] == 1:
            scene = replace(scene, polarisations=stated)
        scenes.append(scene)
    return scenes

"""A PolSARpro folder: the scattering matrix S2, or the powers on the diagonal of C3, T3 or C2."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from sarforge.io.containers.arrays import array_bands
from sarforge.io.containers.bands import Bands, check_shape, joined
from sarforge.io.containers.source import RESTORE, Source
from sarforge.io.containers.strided import StridedArray
from sarforge.io.image import PixelKind, Window
from sarforge.io.options import ReadOptions
from sarforge.io.pixels.interpret import make_scene
from sarforge.io.scene import Scene

_MAX_CONFIG_BYTES = 2**16
_DUAL_POLARISATIONS = {"pp1": ("HH", "HV"), "pp2": ("VV", "VH"), "pp3": ("HH", "VV")}
# Each row gives the power of HH, HV or VV from the matrix elements named.
_POWERS = {
    "C3": (("C11", "C22", "C33"), [[1, 0, 0], [0, 0.5, 0], [0, 0, 1]]),
    "T3": (
        ("T11", "T22", "T33", "T12_real"),
        [[0.5, 0.5, 0, 1], [0, 0, 0.5, 0], [0.5, 0.5, 0, -1]],
    ),
}


def _element(config: Source, name: str) -> Source | None:
    spellings = dict.fromkeys([f"{name}.bin", f"{name}.BIN", f"{name}.BIN".upper()])
    return next((file for file in map(config.sibling, spellings) if file.exists()), None)


def _elements(config: Source, names: tuple[str, ...], dtype: str, size: tuple[int, int]) -> Bands:
    parts = []
    for name in names:
        if (file := _element(config, name)) is None:
            raise config.error(f"{name}.bin is missing beside it. Export the matrix again.")
        header = file.sidecar(".hdr", replacing=True)
        is_big_endian = header and b"byteorder=1" in b"".join(header.head.lower().split())
        stored = np.dtype((">" if is_big_endian else "<") + dtype)
        file.require_exactly(size[0] * size[1] * stored.itemsize)
        parts.append(array_bands(file, StridedArray.contiguous(file, 0, stored, size)))
    return joined(config, parts)


def _powers(config: Source, matrix: str, size: tuple[int, int]) -> Bands:
    names, weights = _POWERS[matrix]
    elements = _elements(config, names, "f4", size)

    def read(window: Window) -> np.ndarray:
        return np.tensordot(np.array(weights, np.float32), elements.read(window), 1)

    note = f"The powers of HH, HV and VV, from {matrix}; correlations between them are not read."
    return replace(elements, shape=(3, *size), read=read).noting(note)


def open_scenes(source: Source, options: ReadOptions) -> list[Scene]:
    words = source.content(_MAX_CONFIG_BYTES).replace(b"\0", b"").decode("ascii", "ignore").split()
    config = dict(pairwise(words))
    if not (config.get("Nrow", "").isdecimal() and config.get("Ncol", "").isdecimal()):
        raise source.error(f"damaged: it does not give Nrow and Ncol. {RESTORE}")
    size = int(config["Nrow"]), int(config["Ncol"])
    check_shape(source, (1, *size))
    if _element(source, "C44") or _element(source, "T44"):
        raise source.error("its matrix is larger than 3 × 3. Convert it to C3 or T3 in PolSARpro.")
    kind: PixelKind = "intensity"
    names: tuple[str, ...] = ("HH", "HV", "VV")
    if _element(source, "s11") or _element(source, "s22"):
        held = {"s11": "HH", "s12": "HV", "s21": "VH", "s22": "VV"}
        if config.get("PolarType") != "full":
            held = {name: held[name] for name in held if _element(source, name)}
        matrix, kind, names = "S2", "complex", tuple(held.values())
        bands = _elements(source, tuple(held), "c8", size)
    elif config.get("PolarType") in _DUAL_POLARISATIONS:
        matrix, names = "C2", _DUAL_POLARISATIONS[config["PolarType"]]
        bands = _elements(source, ("C11", "C22"), "f4", size)
    else:
        matrix = "T3" if _element(source, "T11") else "C3"
        bands = _powers(source, matrix, size)
    return [make_scene(source, f"PolSARpro {matrix}", bands, options, kind, polarisations=names)]

"""A PolSARpro folder: the scattering matrix S2, or the powers in C3, T3, C2 or T2.

Its size is in config.txt, or else in the ENVI header of each element.
"""

from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np

from sarforge.io.containers.arrays import array_bands
from sarforge.io.containers.bands import Bands, check_shape, joined
from sarforge.io.containers.source import RESTORE, Source
from sarforge.io.containers.strided import StridedArray
from sarforge.io.image import Georeference
from sarforge.io.options import ReadOptions
from sarforge.io.pixels.interpret import make_scene
from sarforge.io.pixels.layers import matrix_of, matrix_scene
from sarforge.io.readers import dimap, envi
from sarforge.io.scene import Scene

_MAX_CONFIG_BYTES = 2**16
_DUAL_POLARISATIONS = {"pp1": ("HH", "HV"), "pp2": ("VV", "VH"), "pp3": ("HH", "VV")}
_QUAD = {"s11": "HH", "s12": "HV", "s21": "VH", "s22": "VV"}
# A dual pair shares its transmit polarisation, whichever cross-polarised file holds the other.
_DUAL = {"s11": ("HH", "HV"), "s22": ("VV", "VH")}
_NO_MAP = (1.0, 0.0, 0.0, 0.0, -1.0, 0.0)
"""What PolSARpro writes as map info for an image in radar geometry."""


def _config(source: Source) -> dict[str, str]:
    if source.name.lower() != "config.txt":
        return {}
    words = source.content(_MAX_CONFIG_BYTES).replace(b"\0", b"").decode("ascii", "ignore").split()
    config = dict(pairwise(words))
    if not (config.get("Nrow", "").isdecimal() and config.get("Ncol", "").isdecimal()):
        raise source.error(f"damaged: it does not give Nrow and Ncol. {RESTORE}")
    check_shape(source, (1, int(config["Nrow"]), int(config["Ncol"])))
    return config


def _map_of(bands: Bands) -> Georeference | None:
    place = bands.georeference
    return None if place is None or place.transform == _NO_MAP else place


def _open_element(file: Source, config: dict[str, str], dtype: str) -> Bands:
    if not config:
        bands = envi.open_bands(file)
        return replace(bands, georeference=_map_of(bands))
    size = int(config["Nrow"]), int(config["Ncol"])
    header = file.sidecar(".hdr", replacing=True)
    words = b"".join(header.head.lower().split()) if header else b""
    stored = np.dtype((">" if b"byteorder=1" in words else "<") + dtype)
    file.require_exactly(size[0] * size[1] * stored.itemsize)
    bands = array_bands(file, StridedArray.contiguous(file, 0, stored, size))
    return (
        replace(bands, georeference=_map_of(envi.open_bands(file)))
        if b"mapinfo" in words
        else bands
    )


def open_scenes(source: Source, options: ReadOptions) -> list[Scene]:
    """The matrix of the folder that holds `source`, as one scene."""
    if product := dimap.product_around(source):
        return dimap.open_scenes(product, options)
    config = _config(source)

    @cache
    def find(name: str) -> Source | None:
        spellings = [f"{name}.bin", f"{name}.BIN", f"{name}.BIN".upper(), f"{name}.img"]
        return next((file for file in map(source.sibling, spellings) if file.exists()), None)

    def element(name: str) -> Bands:
        if (file := find(name)) is None:
            raise source.error(f"{name}.bin is missing beside it. Export the matrix again.")
        return _open_element(file, config, "c8" if name in _QUAD else "f4")

    polar_type = config.get("PolarType", "").lower()
    if held := [name for name in _QUAD if find(name)]:
        held = list(_QUAD) if polar_type == "full" else held
        names = tuple(_QUAD[name] for name in held)
        if len(held) == 2 and len(co_polarised := set(held) & set(_DUAL)) == 1:
            held, names = (
                sorted(held, key=lambda name: name not in _DUAL),
                _DUAL[co_polarised.pop()],
            )
        bands = joined(source, [element(name) for name in held])
        return [make_scene(source, "PolSARpro S2", bands, options, "complex", polarisations=names)]
    matrix = matrix_of(find) or ("T3" if find("T11") else "C3")
    if polar_type == "full" and matrix[1] == "2":
        matrix = f"{matrix[0]}3"  # so that the missing element is named
    names = _DUAL_POLARISATIONS.get(polar_type, ())
    format = f"PolSARpro {matrix}"
    return [matrix_scene(source, format, matrix, element, options, polarisations=names)]

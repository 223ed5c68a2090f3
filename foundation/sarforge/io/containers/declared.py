"""What a file or a catalogue declares of stored values: their scale, offset, unit and nodata."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sarforge.io.containers.arrays import as_text
from sarforge.io.containers.bands import Bands, Test
from sarforge.io.polarisation import band_polarisation

IDENTITY = (1.0, 0.0)
_NODATA_KEYS = ("_fillvalue", "missing_value", "nodata", "nodata_value", "no_data_value")
_WORD_KEYS = ("polarisation", "polarization", "polarimetric_interp")
_UNBOUNDED = (-np.inf, np.inf)


class Declared(NamedTuple):
    """Of one band."""

    packing: tuple[float, float] = IDENTITY
    """A value is stored × scale + offset."""
    nodata: tuple[float, ...] = ()
    """Stored values that are no measurement."""
    valid_range: tuple[float, float] = _UNBOUNDED
    """Of stored values."""
    unit: str = ""
    polarisation: str = ""

    def over(self, other: "Declared") -> "Declared":
        """This, with `other` filling in what it leaves unsaid. The nodata of both counts."""
        pairs = zip(self, other, Declared(), strict=True)
        merged = Declared._make(own if own != unsaid else more for own, more, unsaid in pairs)
        return merged._replace(nodata=tuple(dict.fromkeys(self.nodata + other.nodata)))

    def is_missing(self, stored: np.ndarray) -> np.ndarray:
        """True where stored values are nodata, or outside the valid range."""
        low, high = self.valid_range
        with np.errstate(over="ignore"):
            missing = (stored.real < low) | (stored.real > high)
            for value in self.nodata:
                missing |= stored == value
        return missing


def _numbers(value: Any) -> list[float]:
    """Of a number, an array, or text such as "{0,100}"; none if it is something else."""
    try:
        words = " ".join(map(as_text, np.ravel(value))).replace(",", " ").strip("{}[]()").split()
        return [float(word) for word in words]
    except ValueError:
        return []


def declared_in(attributes: Mapping[str, Any], are_of_band: bool = False) -> Declared:
    """From attributes as CF, GDAL and STAC name them, in any case.

    A bare "scale" or "offset" may be a map's, and counts only in a band's entry in GDAL or STAC.
    """
    keys = {str(key).lower().rpartition(":")[2]: key for key in attributes}

    def numbers(*names: str) -> list[float]:
        return [x for name in names if name in keys for x in _numbers(attributes[keys[name]])]

    def text(*names: str) -> str:
        found = (attributes[keys[name]] for name in names if name in keys)
        return next((as_text(value) for value in found if value is not None), "")

    scale = [*numbers("scale_factor", *["scale"] * are_of_band), 1.0][0]
    offset = [*numbers("add_offset", *["offset"] * are_of_band), 0.0][0]
    low, high = bounds if len(bounds := numbers("valid_range")) == 2 else _UNBOUNDED
    return Declared(
        (scale, offset) if scale and np.isfinite(scale + offset) else IDENTITY,
        tuple(value for value in dict.fromkeys(numbers(*_NODATA_KEYS)) if not np.isnan(value)),
        ([*numbers("valid_min"), low][0], [*numbers("valid_max"), high][0]),
        text("units", "unit"),
        text(*_WORD_KEYS),
    )


def in_tags(own: Mapping[str, str], common: Mapping[str, str], dtype: np.dtype) -> Declared:
    """From the free-text tags of a band and of its raster, as tools copy them from NetCDF.

    Tags outlive conversions. So the scale is for integers, which have not been unpacked yet, and a
    valid range does not count.
    """
    found = declared_in(own, are_of_band=True).over(declared_in(common)._replace(polarisation=""))
    packing = found.packing if dtype.kind in "iu" else IDENTITY
    return found._replace(packing=packing, valid_range=_UNBOUNDED)


def _named(name: str, declared: Declared) -> str:
    # A unit such as "power ratio" must not pass for the name of a band that is no radar image.
    unit = "" if declared.unit in name.split() else re.sub(r"(?i)ratio|area", "", declared.unit)
    polarisation = "" if band_polarisation(name) else declared.polarisation
    return " ".join(filter(None, [name, unit, polarisation]))


def _either(declared: Declared, known: Test | None) -> Test:
    if known is None:
        return declared.is_missing
    return lambda stored: declared.is_missing(stored) | known(stored)


def with_declared(bands: Bands, declared: Sequence[Declared]) -> Bands:
    """`bands`, with what they leave unsaid taken from `declared`, which has an entry for each."""
    count = bands.shape[0]
    own = bands.packings or (IDENTITY,) * count
    packings = tuple(a if a != IDENTITY else b.packing for a, b in zip(own, declared, strict=True))
    names = tuple(map(_named, bands.names or [""] * count, declared))
    # The value that all bands share is the one that a user's `nodata` replaces.
    shared = (value for value in declared[0].nodata if all(value in b.nodata for b in declared))
    nodata = next(shared, None) if bands.nodata is None else bands.nodata
    rest = [b._replace(nodata=tuple(x for x in b.nodata if x != nodata)) for b in declared]
    whole = replace(bands, names=names, nodata=nodata, packings=packings)
    stated = ((a, b.packing) for a, b in zip(packings, declared, strict=True))
    if any(b != IDENTITY and not np.allclose(a, b, 1e-4, 0) for a, b in stated):
        whole = whole.noting("Two scales are declared for it, and the raster's own is used.")
    if any(b.nodata or b.valid_range != _UNBOUNDED for b in rest):
        return replace(whole, missing=tuple(map(_either, rest, bands.missing or [None] * count)))
    return whole


def with_attributes(bands: Bands, attributes: Mapping[str, Any]) -> Bands:
    """An array's bands as its attributes describe them, by the CF conventions."""
    stored, declared = bands, declared_in(attributes)
    if as_text(attributes.get("_Unsigned", "")).lower() == "true" and stored.dtype.kind == "i":
        dtype = np.dtype(f"u{stored.dtype.itemsize}")
        bands = replace(stored, dtype=dtype, read=lambda window: stored.read(window).view(dtype))
        low, high, *nodata = (
            value + 256**dtype.itemsize * (value < 0)
            for value in (*declared.valid_range, *declared.nodata)
        )
        declared = declared._replace(nodata=tuple(nodata), valid_range=(low, high))
    # Some writers give the range of packed integers as floats, in the unpacked unit.
    ranges = (attributes.get(key) for key in ("valid_range", "valid_min", "valid_max"))
    if bands.dtype.kind in "iu" and any(np.asarray(x).dtype.kind == "f" for x in ranges):
        scale, offset = declared.packing
        low, high = sorted((value - offset) / scale for value in declared.valid_range)
        declared = declared._replace(valid_range=(low - 0.5, high + 0.5))
    return with_declared(bands, [declared] * bands.shape[0])

"""Terrain-corrected backscatter with a file for each polarisation, known by its name or tags.

OPERA's RTC, ASF's HyP3, the Planetary Computer's RTC and JAXA's PALSAR mosaics.
"""

import re
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

from sarforge.io.containers.bands import Bands
from sarforge.io.containers.source import Source
from sarforge.io.image import PixelKind
from sarforge.io.options import ReadOptions
from sarforge.io.pixels import names
from sarforge.io.pixels.evidence import Sample
from sarforge.io.pixels.interpret import make_scene, zero_is_nodata
from sarforge.io.pixels.layers import Layer, matrix_of, scenes_of_layers
from sarforge.io.pixels.tables import constant
from sarforge.io.polarisation import band_polarisation
from sarforge.io.scene import Scene
from sarforge.io.values import contradiction

_OPERA_TAG = "PROCESSING_INFORMATION_OUTPUT_BACKSCATTER_{}_CONVENTION"
_HYP3 = re.compile(r"S1\w_(\w\w)_\d{8}T\d{6}_\w{3}_RTC\d+_\w_([gs])([pad])[a-z]{4}_")
_HYP3_KINDS: dict[str, PixelKind] = {"p": "intensity", "a": "amplitude", "d": "db"}
_PLANETARY_COMPUTER = re.compile(r"(iw|ew)-[hv]{2}\.rtc$")
_JAXA = re.compile(r"[NS]\d\d[EW]\d{3}_(?:19|20)?(\d\d)_sl_[HV]{2}")
_JAXA_GAIN_DB = -83.0


class _Rtc(NamedTuple):
    format: str
    kind: PixelKind = "intensity"
    backscatter: str = "γ⁰"
    mode: str = "iw"


def _rtc(source: Source, tags: Mapping[str, str]) -> _Rtc | None:
    expression, area = (tags.get(_OPERA_TAG.format(n), "") for n in ("EXPRESSION", "NORMALIZATION"))
    if expression or source.name.startswith("OPERA_L2_RTC"):
        kind = names.unit_in([expression]) or "intensity"
        return _Rtc("OPERA RTC", kind, names.backscatter_in([area]) or "γ⁰")
    if hyp3 := _HYP3.match(source.name):
        backscatter = "γ⁰" if hyp3[2] == "g" else "σ⁰"
        return _Rtc("HyP3 RTC", _HYP3_KINDS[hyp3[3]], backscatter, hyp3[1].lower())
    if found := _PLANETARY_COMPUTER.search(source.stem):
        return _Rtc("Planetary Computer RTC", mode=found[1])
    return None


def _mosaic(source: Source, bands: Bands, year: int, options: ReadOptions) -> Scene:
    """γ⁰ in dB is 10·log₁₀(DN²) − 83. JERS-1's mosaics of the 1990s have another constant."""
    sensor = "jers-1" if year > 90 else "palsar" if year < 14 else "palsar-2"
    return make_scene(
        source,
        "JAXA mosaic",
        zero_is_nodata(bands),
        options,
        "amplitude",
        sensor=f"{sensor}-mosaic",
        calibration=None if sensor == "jers-1" else constant(10 ** (_JAXA_GAIN_DB / 20)),
        backscatter="γ⁰",
    )


def make_raster_scene(
    source: Source,
    format: str,
    bands: Bands,
    tags: Mapping[str, str],
    options: ReadOptions,
    **facts: Any,
) -> Scene:
    """A provider's product, a polarimetric matrix, or else a plain raster of this `format`."""
    indices = {name.partition(" ")[0]: index for index, name in enumerate(bands.names)}
    if matrix_of(indices.__contains__):
        layers = {name: Layer("", partial(bands.only, [i])) for name, i in indices.items()}
        return scenes_of_layers(source, format, layers, options, **facts)[0]
    facts.pop("polarisations", None)  # the whole product's, of which the file may hold some
    if bands.shape[0] == 1 and bands.dtype == "u2" and (jaxa := _JAXA.match(source.name)):
        return _mosaic(source, bands, int(jaxa[1]), options)
    is_measurement = bands.shape[0] == 1 and bands.dtype.kind == "f"
    layer = tags.get("LAYER_NAME", "")
    if layer and _OPERA_TAG.format("EXPRESSION") in tags and names.is_ancillary(layer):
        raise source.error(f"is OPERA's {layer}, and no radar image. Name its VV or VH file.")
    if not is_measurement or (rtc := _rtc(source, tags)) is None:
        return make_scene(source, format, bands, options, **facts)
    bands, kind = zero_is_nodata(bands), None
    # Names and tags outlive conversions, so the user's word, a later name and the values win.
    is_converted = options.pixels or names.unit_in([f"{source.stem} {bands.names[0]}"])
    if not (is_converted or contradiction(Sample(bands).values, rtc.kind)):
        kind = rtc.kind
        bands = bands.noting(f"Taken as {kind} ({rtc.backscatter}), as {rtc.format} holds.")
    if polarisation := band_polarisation(f"{layer} {source.stem}"):
        facts["polarisations"] = (polarisation,)
    facts |= {"sensor": f"sentinel-1-{rtc.mode}-rtc", "look_side": "right"}
    facts |= {"is_calibrated": True, "backscatter": rtc.backscatter}
    return make_scene(source, rtc.format, bands, options, kind, **facts)

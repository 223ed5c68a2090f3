"""COSMO-SkyMed HDF5, of both generations. KOMPSAT-5 uses the same layout."""

import re
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sarforge.io import geocoding
from sarforge.io.containers.arrays import as_text
from sarforge.io.containers.hdf5_file import Hdf5File
from sarforge.io.image import Georeference
from sarforge.io.options import ReadOptions
from sarforge.io.pixels import channels
from sarforge.io.pixels.interpret import make_scene, slant_plane, zero_is_nodata
from sarforge.io.pixels.tables import Field, constant
from sarforge.io.polarisation import standard_name
from sarforge.io.scene import Scene

_SENSORS = {"CSK": "cosmo-skymed", "CSG": "cosmo-skymed-sg", "KMPS": "kompsat-5"}


def _number(attributes: Mapping[str, Any], key: str) -> float:
    return float(as_text(attributes.get(key, 0)))


def _calibration(attributes: Mapping[str, Any]) -> Field | None:
    """σ⁰ = |z|² · R^(2n) · sin α / (F² · K), with the terms that the processor left in."""
    is_raw = as_text(attributes.get("Product Type", "")).startswith("SCS_U")
    rescaling = _number(attributes, "Rescaling Factor")
    if is_raw or not rescaling or as_text(attributes["Mission ID"]) != "CSK":
        return None

    def was_compensated(effect: str) -> bool:
        return as_text(attributes.get(f"{effect} Compensation Geometry", "NONE")) != "NONE"

    power = rescaling**-2
    if was_compensated("Range Spreading Loss"):
        exponent = 2 * _number(attributes, "Reference Slant Range Exponent")
        power *= _number(attributes, "Reference Slant Range") ** exponent
    if was_compensated("Incidence Angle"):
        power *= np.sin(np.radians(_number(attributes, "Reference Incidence Angle")))
    if not _number(attributes, "Calibration Constant Compensation Flag"):
        power /= _number(attributes, "Calibration Constant") or np.nan
    return constant(np.sqrt(power)) if power > 0 else None


def _corners(attributes: Mapping[str, Any], rows: int, cols: int) -> Georeference | None:
    keys = [f"{a} {b} Geodetic Coordinates" for a in ("Top", "Bottom") for b in ("Left", "Right")]
    if not all(key in attributes for key in keys):
        return None
    lat, lon, height = np.transpose([attributes[key] for key in keys])
    down, across = np.repeat([0.5, rows - 0.5], 2), np.tile([0.5, cols - 0.5], 2)
    return geocoding.from_points(down, across, lon, lat, height)


def _geometry(attributes: Mapping[str, Any], is_complex: bool) -> dict[str, Any]:
    azimuth, across = (_number(attributes, f"{name} Spacing") for name in ("Line", "Column"))
    geometry: dict[str, Any] = {
        "look_side": as_text(attributes.get("Look Side", "")),
        "spacing": (azimuth, across),
    }
    if as_text(attributes.get("Product Type", "")).startswith(("GEC", "GTC")):
        return geometry
    order = as_text(attributes.get("Columns Order", ""))
    geometry["near_range"] = {"NEAR-FAR": "first", "FAR-NEAR": "last"}.get(order)
    incidence = sum(_number(attributes, f"{end} Incidence Angle") for end in ("Near", "Far")) / 2
    slant = slant_plane(azimuth, across, incidence) if is_complex else {}
    return geometry | slant | {"range_axis": "cols"}


def from_hdf5(file: Hdf5File, options: ReadOptions) -> list[Scene]:
    """Groups S01, S02, ... are the channels of one image if their polarisations differ."""
    attributes = file.root.attrs
    if "Mission ID" not in attributes:
        return []
    groups = [name for name in file.names("") if re.fullmatch(r"S\d\d", name)]
    paths = [f"{group}/{name}" for group in groups for name in ("SBI", "IMG")] + ["MBI", "IMG"]
    scenes = []
    for path in (path for path in paths if file.find(path) is not None):
        group = path.rpartition("/")[0]
        labels = [attributes, *(file.find(name).attrs for name in ([group] if group else groups))]
        names = [a[key] for a in labels for key in ("Polarisation", "Polarization") if key in a]
        bands, inherited = file.bands(path), ChainMap(file.find(path).attrs, *labels[::-1])
        bands = replace(bands, georeference=_corners(inherited, *bands.shape[1:]))
        is_complex = bands.shape[0] == 2
        scene = make_scene(
            file.source,
            "COSMO-SkyMed",
            bands if is_complex else zero_is_nodata(bands),
            options,
            "complex" if is_complex else "amplitude",
            part=group,
            calibration=_calibration(inherited),
            **_geometry(inherited, is_complex),
            sensor=_SENSORS.get(as_text(attributes["Mission ID"])),
            polarisations=standard_name(as_text(names[-1])) if names else (),
            metadata={"product_type": as_text(attributes.get("Product Type", ""))},
        )
        scenes.append(scene)
    if len(scenes) == 1 or (scenes and channels.can_stack(scenes)):
        return [replace(channels.stack(file.source, scenes, options), part="")]
    return scenes

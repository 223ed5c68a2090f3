"""ICEYE: the SLC in HDF5, with I and Q, and the GeoTIFFs, with amplitude and perhaps phase."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from sarforge.io.containers.bands import Bands, joined
from sarforge.io.containers.markup import parse_json, read_json
from sarforge.io.geocoding import from_points
from sarforge.io.image import Georeference, Window
from sarforge.io.options import ReadOptions
from sarforge.io.pixels.interpret import make_scene, slant_plane, zero_is_nodata
from sarforge.io.pixels.tables import Field, constant
from sarforge.io.polarisation import standard_name
from sarforge.io.scene import Scene

if TYPE_CHECKING:
    from sarforge.io.containers.gdal import Raster
    from sarforge.io.containers.hdf5_file import Hdf5File


def _calibration(file: "Hdf5File", cols: int) -> Field | None:
    """σ⁰ = calibration_factor · |z|² · sin(incidence). None for a crop, whose place is unknown."""
    if file.find("calibration_factor") is None or file.find("local_incidence_angle") is None:
        return None
    incidence = np.radians(file.values("local_incidence_angle").ravel())
    factor = np.sqrt(file.values("calibration_factor").item() * np.sin(incidence))
    return (lambda window: factor[window.slices[1]]) if len(factor) == cols else None


def _corners(file: "Hdf5File", rows: int, cols: int) -> Georeference | None:
    """Each is (column, row, latitude, longitude), counted from 1. A crop keeps its parent's."""
    paths = [f"coord_{line}_{side}" for line in ("first", "last") for side in ("near", "far")]
    if any(file.find(path) is None for path in paths):
        return None
    col, row, lat, lon = np.transpose([file.values(path) for path in paths])
    return (
        from_points(row - 0.5, col - 0.5, lon, lat)
        if (row.max(), col.max()) == (rows, cols)
        else None
    )


def from_hdf5(file: "Hdf5File", options: ReadOptions) -> list[Scene]:
    """The SLC; empty for another provider's file."""
    if file.find("s_i") is None or file.find("s_q") is None:
        return []
    bands = joined(file.source, [file.bands("s_i"), file.bands("s_q")])
    bands = replace(bands, georeference=_corners(file, *bands.shape[1:]))
    spacing = ("azimuth_ground_spacing", "slant_range_spacing", "incidence_center")
    # With shadows down the image, so is range.
    transposed = file.text("data_orientation").lower().startswith("shadows")
    scene = make_scene(
        file.source,
        "ICEYE SLC",
        bands,
        options,
        "complex",
        sensor="iceye",
        polarisations=standard_name(file.text("polarization")),
        transposed=transposed,
        range_axis="cols",
        near_range="first",
        look_side=file.text("look_side"),
        **slant_plane(*map(file.number, spacing)),
        calibration=None if transposed else _calibration(file, bands.shape[2]),
        metadata={name: file.text(name) for name in ("satellite_name", "acquisition_mode")},
    )
    return [scene]


def _properties(raster: "Raster") -> dict[str, Any]:
    """STAC properties, from the file's own tag or from the item beside it."""
    source = raster.source
    if text := raster.dataset.tags().get("ICEYE_PROPERTIES"):
        return dict(parse_json(source, text.encode()))
    if source.name.startswith("ICEYE") and (item := source.sidecar(".json", replacing=True)):
        return dict(read_json(item).get("properties", {}))
    return {}


def _decoded(stored: Bands, mapping: dict[str, Any]) -> Bands:
    """Amplitude × exp(j·phase). Each band has its own scale, and amplitude may be companded."""
    parameters, exponent = mapping.get("parameters") or {}, 1.0
    if mapping.get("function") == "power":
        exponent = parameters["scale"] / parameters["exponent"]
    scales, offsets = np.array(stored.packings, np.float32).T[..., None, None]

    def read(window: Window) -> np.ndarray:
        values = stored.read(window).astype(np.float32)
        is_empty = values[0] == (stored.nodata or 0)
        values[0] **= np.float32(exponent)
        amplitude, *phase = values * scales + offsets
        pixels = amplitude * np.exp(np.complex64(1j) * phase[0]) if phase else amplitude
        return np.where(is_empty, 0, pixels)[None]

    dtype = np.dtype(np.complex64 if stored.shape[0] == 2 else np.float32)
    shape = (1, *stored.shape[1:])
    return replace(stored, shape=shape, dtype=dtype, read=read, names=(), nodata=None, packings=())


def _tiff_calibration(
    properties: dict[str, Any], is_complex: bool, transposed: bool
) -> Field | None:
    """The factor gives β⁰ for an SLC. A GRD's pixels hold the incidence angle's sine already."""
    if not (factor := properties.get("iceye:calibration_factor")):
        return None
    if not is_complex:
        return constant(np.sqrt(factor))
    centre = properties.get("view:incidence_angle")
    if not (terms := properties.get("iceye:incidence_angle_coeffs") or (centre and [centre])):
        return None

    def calibration(window: Window) -> np.ndarray:
        along = window.slices[0 if transposed else 1]
        incidence = np.radians(np.polyval(terms[::-1], np.arange(along.start, along.stop)))
        return np.asarray(
            np.sqrt(factor * np.sin(incidence)).reshape((-1, 1) if transposed else -1)
        )

    return calibration


def from_tiff(raster: "Raster", options: ReadOptions) -> list[Scene]:
    """Empty if the TIFF is not ICEYE's, or is something that a tool derived from it."""
    properties = _properties(raster)
    if not (properties or raster.source.name.startswith("ICEYE")):
        return []
    bands = raster.bands(keep_alpha=True)
    names = [name.lower().split()[-1:] for name in bands.names]
    is_complex = names == [["amplitude"], ["phase"]] or bool(properties and names == [[], []])
    if not is_complex and not (properties and bands.shape[0] == 1 and bands.dtype.kind == "u"):
        return []
    transposed = properties.get("iceye:orientation", "shadows-down").startswith("shadows")
    azimuth, across = (properties.get(f"sar:pixel_spacing_{n}") or 0 for n in ("azimuth", "range"))
    incidence = properties.get("view:incidence_angle") or 0
    scene = make_scene(
        raster.source,
        "ICEYE SLC" if is_complex else "ICEYE GRD",
        zero_is_nodata(_decoded(bands, properties.get("iceye:amplitude_mapping") or {})),
        options,
        "amplitude",
        sensor="iceye",
        polarisations=standard_name("".join(properties.get("sar:polarizations", ()))),
        transposed=transposed,
        range_axis="cols",
        near_range="first",
        look_side=properties.get("sar:observation_direction"),
        calibration=_tiff_calibration(properties, is_complex, transposed),
        **(
            slant_plane(azimuth, across, incidence)
            if is_complex
            else {"spacing": (azimuth, across)}
        ),
    )
    return [scene]

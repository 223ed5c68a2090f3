"""NISAR's RSLC, GSLC and GCOV. UAVSAR and ALOS products also come in these layouts."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from sarforge.io import geocoding
from sarforge.io.containers.arrays import as_text
from sarforge.io.containers.bands import Bands
from sarforge.io.containers.hdf5_file import Hdf5File
from sarforge.io.containers.source import RESTORE
from sarforge.io.image import Georeference, PixelKind, Window
from sarforge.io.options import ReadOptions
from sarforge.io.pixels import channels
from sarforge.io.pixels.interpret import make_scene, sensor_name
from sarforge.io.pixels.tables import Field, on_grid, pixels_at
from sarforge.io.polarisation import POLARISATIONS
from sarforge.io.scene import Scene

_IMAGES = {"SLC": "swaths", "RSLC": "swaths", "GSLC": "grids", "GCOV": "grids"}
_NOT_IMAGES = ("RRSD", "RIFG", "RUNW", "ROFF", "GUNW", "GOFF", "SME2")
_CUBE = ("heightAboveEllipsoid", "coordinateX", "coordinateY", "zeroDopplerTime", "slantRange")


def _valid_samples(file: Hdf5File, group: str, rows: int) -> Callable[[Window], np.ndarray] | None:
    """Each sub-swath gives, for each line, its first valid sample and the one after its last."""
    names = [name for name in file.names(group) if name.startswith("validSamplesSubSwath")]
    tables = [file.values(f"{group}/{name}") for name in names]
    # Crops keep the uncropped table, and converted products may leave every range empty.
    tables = [table for table in tables if table.shape == (rows, 2)]
    tables = [table for table in tables if (table[:, 1] > table[:, 0]).any()]

    def valid(window: Window) -> np.ndarray:
        cols = np.arange(window.col, window.col + window.cols)
        limits = (table[window.slices[0]] for table in tables)
        return np.asarray(np.any([(cols >= t[:, :1]) & (cols < t[:, 1:]) for t in limits], axis=0))

    return valid if tables else None


def map_grid(file: Hdf5File, group: str, x: str, y: str) -> Georeference | None:
    """From the coordinates of pixel centres, and the EPSG code in `projection`."""
    if any(file.find(f"{group}/{name}") is None for name in (x, y, "projection")):
        return None
    projection = f"{group}/projection"
    code = as_text(file.find(projection).attrs.get("epsg_code", "")) or file.text(projection)
    east, north = (file.values(f"{group}/{axis}") for axis in (x, y))
    return geocoding.from_centres(east, north, geocoding.wkt_of(code))


def _places(file: Hdf5File, axis: tuple[str, str]) -> np.ndarray:
    """Where a table's entries lie among the pixels, from the paths of both their coordinates."""
    return pixels_at(*(file.values(path).ravel() for path in axis))


def gain_of(
    file: Hdf5File, path: str, rows: tuple[str, str], cols: tuple[str, str]
) -> Field | None:
    """1/A, where σ⁰ = |z|²/A² and A is the table at `path`. `rows` and `cols` are for `_places`."""
    if any(file.find(needed) is None for needed in (path, *rows, *cols)):
        return None

    @cache
    def gain() -> Field:
        with file.source.parsing():
            table = file.values(path)
            return on_grid(
                _places(file, rows), _places(file, cols), np.where(table > 0, table, np.nan)
            )

    return lambda window: 1 / gain()(window)


def _control_points(file: Hdf5File, root: str, rows: str, cols: str) -> Georeference | None:
    """The geolocation cube's layer nearest the ellipsoid. `rows` and `cols` are axes' paths."""
    cube = f"{root}/metadata/geolocationGrid"
    paths = [f"{cube}/{name}" for name in _CUBE]
    if file.number(f"{cube}/epsg") != geocoding.WGS84 or any(
        file.find(p) is None for p in (*paths, rows, cols)
    ):
        return None
    heights = file.values(paths[0])
    layer = np.abs(heights).argmin()
    lon, lat = (file.values(path)[layer] for path in paths[1:3])
    down, across = _places(file, (paths[3], rows)), _places(file, (paths[4], cols))
    return geocoding.from_points(down[:, None] + 0.5, across + 0.5, lon, lat, heights[layer])


def _radar_grid(
    file: Hdf5File, root: str, group: str
) -> tuple[Georeference | None, dict[str, Any]]:
    rows, cols = f"{root}/swaths/zeroDopplerTime", f"{group}/slantRange"
    tables = f"{root}/metadata/calibrationInformation"
    axes = tables if file.find(f"{tables}/geometry/slantRange") is None else f"{tables}/geometry"
    sides = ("sceneCenterAlongTrackSpacing", "sceneCenterGroundRangeSpacing")
    return _control_points(file, root, rows, cols), {
        "range_axis": "cols",
        "near_range": "first",
        "spacing": tuple(file.number(f"{group}/{name}") for name in sides),
        "slant_range_spacing": file.number(f"{group}/slantRangeSpacing") or None,
        "calibration": gain_of(
            file,
            f"{tables}/geometry/sigma0",
            (f"{axes}/zeroDopplerTime", rows),
            (f"{axes}/slantRange", cols),
        ),
    }


def _geocoded(file: Hdf5File, root: str, group: str) -> tuple[Georeference | None, dict[str, Any]]:
    place = map_grid(file, group, "xCoordinates", "yCoordinates")
    if root.endswith("GCOV"):
        flag = "metadata/processingInformation/parameters/radiometricTerrainCorrectionApplied"
        is_flattened = file.text(f"{root}/{flag}").lower() not in ("false", "0")
        return place, {"is_calibrated": True, "backscatter": "γ⁰" if is_flattened else "β⁰"}
    tables = f"{root}/metadata/calibrationInformation/geometry"
    axes = [(f"{tables}/{axis}Coordinates", f"{group}/{axis}Coordinates") for axis in "yx"]
    return place, {"calibration": gain_of(file, f"{tables}/sigma0", *axes)}


def _masked(file: Hdf5File, group: str, bands: Bands) -> Bands:
    """A geocoded product's mask numbers the sub-swaths: 0 is partly focused, and 255 outside."""
    if getattr(file.find(f"{group}/mask"), "shape", None) != bands.shape[1:]:
        return bands.masked(_valid_samples(file, group, bands.shape[1]))
    mask = file.bands(f"{group}/mask")
    return bands.masked(lambda window: ~np.isin(mask.read(window)[0], (0, 255)))


def _sensor(file: Hdf5File, radar: str, product: str) -> str:
    """Simulated NISAR products give a number for the mission."""
    mission = file.text(f"science/{radar}/identification/missionId")
    name = (sensor_name(mission) if mission[:1].isalpha() else None) or "nisar"
    suffixes = ["s"] * (radar == "SSAR") + [product.lower()] * product.startswith("G")
    return "-".join([name, *suffixes])


def from_hdf5(file: Hdf5File, options: ReadOptions) -> list[Scene]:
    """The main band, unless `part` names another: frequency B is a narrow side band."""
    source = file.source
    held = [(radar, name) for radar in ("SSAR", "LSAR") for name in file.names(f"science/{radar}")]
    groups = {
        frequency: (radar, product)
        for radar, product in held
        if product in _IMAGES
        for frequency in file.names(f"science/{radar}/{product}/{_IMAGES[product]}")
        if frequency.startswith("frequency")
    }
    if not groups:
        if other := next((name for _, name in held if name in _NOT_IMAGES), None):
            raise source.error(f"is a NISAR {other} product. SARForge reads RSLC, GSLC and GCOV.")
        return []
    chosen = [name for name in groups if channels.is_within(name, options.part)]
    if options.part and not chosen and len(groups) > 1:
        raise channels.no_such_part(source, options.part, list(groups))
    radar, product = groups[frequency := min(chosen or groups)]
    root = f"science/{radar}/{product}"
    group = f"{root}/{_IMAGES[product]}/{frequency}"
    place, facts = (_geocoded if product.startswith("G") else _radar_grid)(file, root, group)
    facts["sensor"] = _sensor(file, radar, product)
    facts["look_side"] = file.text(f"science/{radar}/identification/lookDirection")
    format, layers = f"NISAR {product.rjust(4, 'R')}", []
    # listOfPolarizations may name channels that the file does not hold. GCOV's HH power is HHHH.
    for name in POLARISATIONS:
        if file.find(path := f"{group}/{name * (2 if product == 'GCOV' else 1)}") is None:
            continue
        bands = _masked(file, group, replace(file.bands(path), georeference=place))
        if others := sorted(set(groups) - {frequency}):
            bands = bands.noting(f"Read {frequency}; --part {others[0]} reads the other band.")
        kind: PixelKind = "intensity" if product == "GCOV" else "complex"
        layers.append(
            make_scene(source, format, bands, options, kind, polarisations=(name,), **facts)
        )
    if not layers:
        raise source.error(f"damaged: {group} holds no image. {RESTORE}")
    return [channels.stack(source, layers, options)]

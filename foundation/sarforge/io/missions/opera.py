"""OPERA's CSLC: one Sentinel-1 burst, geocoded and still complex, in HDF5."""

from dataclasses import replace

from sarforge.io.containers.hdf5_file import Hdf5File
from sarforge.io.missions.nisar import gain_of, map_grid
from sarforge.io.options import ReadOptions
from sarforge.io.pixels import channels
from sarforge.io.pixels.interpret import make_scene
from sarforge.io.polarisation import POLARISATIONS
from sarforge.io.scene import Scene

_TABLES = "metadata/calibration_information"


def from_hdf5(file: Hdf5File, options: ReadOptions) -> list[Scene]:
    """OPERA's RTC may come in the same layout, with power in place of complex pixels."""
    is_rtc = file.find("data/xCoordinates") is not None
    x, y = ("xCoordinates", "yCoordinates") if is_rtc else ("x_coordinates", "y_coordinates")
    if file.find(f"data/{x}") is None or file.find("data/projection") is None:
        return []
    place, layers = map_grid(file, "data", x, y), []
    axes = [(f"{_TABLES}/{axis}", f"data/{axis}") for axis in (y, x)]
    for name in (name for name in file.names("data") if name in POLARISATIONS):
        bands = replace(file.bands(f"data/{name}"), georeference=place)
        is_complex = bands.dtype.kind == "c"
        scene = make_scene(
            file.source,
            "OPERA CSLC" if is_complex else "OPERA RTC",
            bands,
            options,
            "intensity",
            polarisations=(name,),
            sensor="sentinel-1-iw-cslc" if is_complex else "sentinel-1-iw-rtc",
            look_side="right",
            calibration=gain_of(file, f"{_TABLES}/sigma_naught", *axes) if is_complex else None,
            is_calibrated=not is_complex,
            backscatter="σ⁰" if is_complex else "γ⁰",
        )
        layers.append(scene)
    if not layers:
        raise file.source.error(
            "holds only OPERA's metadata or static layers. An RTC's images are the GeoTIFFs."
        )
    return [channels.stack(file.source, layers, options)]

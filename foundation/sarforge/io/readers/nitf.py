"""NITF: a SICD, which is complex, or a SIDD, which is detected and remapped for display."""

import logging
from dataclasses import replace

import jbpy
import numpy as np

from sarforge.io.containers.gdal import Raster
from sarforge.io.containers.markup import MAX_XML_BYTES, Node, parse_xml
from sarforge.io.containers.source import Source
from sarforge.io.options import ReadOptions
from sarforge.io.pixels.interpret import make_scene, sensor_name
from sarforge.io.polarisation import standard_name
from sarforge.io.readers import sicd
from sarforge.io.scene import Scene

_FILE_LENGTH_FIELD = slice(342, 354)
_CONVERT = "Convert it to GeoTIFF, with `gdal_translate`."
# It logs each header field that strays from the profile, as real products' fields do.
logging.getLogger("jbpy").setLevel(logging.CRITICAL)


def _metadata(source: Source, nitf: jbpy.Jbp, namespace: bytes) -> Node | None:
    for extension in nitf["DataExtensionSegments"]:
        data = extension["DESDATA"]
        with source.open() as file:
            file.seek(data.get_offset())
            content = file.read(min(data.size, MAX_XML_BYTES))
        if namespace in content[:4096]:
            source.limit(data.size, MAX_XML_BYTES, "its XML")
            return parse_xml(source, content)
    return None


def _sidd(source: Source, nitf: jbpy.Jbp, sidd: Node, options: ReadOptions) -> Scene:
    if sum(segment["subheader"]["ICAT"].value != "LEG" for segment in nitf["ImageSegments"]) > 1:
        raise source.error(
            f"is a SIDD of several images or segments, which is not read. {_CONVERT}"
        )
    if (pixel_type := sidd.get("Display/PixelType")).startswith("RGB"):
        raise source.error(f"is a colour SIDD ({pixel_type}), which holds no radar amplitudes.")
    raster = Raster(source, "NITF")
    stored = bands = raster.bands()
    if pixel_type == "MONO8LU":
        luts = nitf["ImageSegments"][0]["subheader"]
        planes = [luts[f"LUTD00001{n + 1}"].value for n in range(luts["NLUTS00001"].value)]
        # A table of 16 bits is stored as its high bytes, then its low ones.
        table: np.ndarray = np.zeros(256, np.uint16)
        for plane in planes:
            table = table << 8 | np.frombuffer(plane.ljust(256, b"\0"), np.uint8)
        bands = replace(stored, dtype=table.dtype, read=lambda window: table[stored.read(window)])
    collection = "ExploitationFeatures/Collection/Information"
    polarisation = "".join(
        sidd.get(f"ExploitationFeatures/Product/Polarization/{side}PolarizationProc")
        or sidd.get(f"{collection}/Polarization/{side}Polarization")
        for side in ("Tx", "Rcv")
    )
    sensor = sensor_name(sidd.get(f"{collection}/SensorName"))
    return make_scene(
        source,
        "SIDD",
        bands.noting("Taken as amplitude, though a SIDD's values are remapped for display."),
        options,
        "amplitude",
        sensor=sensor and f"{sensor}-sidd",
        polarisations=standard_name(polarisation),
        spacing=tuple(
            sidd.number(f"Measurement/PlaneProjection/SampleSpacing/{axis}", 0)
            for axis in ("Row", "Col")
        ),
    )


def open_scenes(source: Source, options: ReadOptions) -> list[Scene]:
    """A SIDD or a SICD. Any other NITF is refused."""
    source.require_bytes(int(source.head[_FILE_LENGTH_FIELD]))
    with source.open() as file:
        nitf = jbpy.Jbp().load(file)  # type: ignore[arg-type]
    # A SIDD carries its parent SICD's XML too.
    if metadata := _metadata(source, nitf, b"urn:SIDD"):
        return [_sidd(source, nitf, metadata, options)]
    if metadata := _metadata(source, nitf, b"urn:SICD"):
        return sicd.from_nitf(source, nitf, metadata, options)
    raise source.error(f"is a NITF file but neither a SICD nor a SIDD. {_CONVERT}")

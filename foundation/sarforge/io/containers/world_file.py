"""The sidecars that place a picture on a map."""

from sarforge.io.containers.source import Source
from sarforge.io.geocoding import wkt_of
from sarforge.io.image import Georeference


def world_file(source: Source, *suffixes: str) -> Georeference | None:
    """From the world file, which places the first pixel's centre, and the `.prj`."""
    if (file := source.sidecar(*suffixes, ".wld", replacing=True)) is None:
        return None
    with file.parsing():
        a, d, b, e, x, y = map(float, file.head.replace(b",", b".").split()[:6])
    projection = source.sidecar(".prj", replacing=True)
    crs = wkt_of(projection.head.decode("utf-8-sig", "replace")) if projection else None
    return Georeference(crs, (a, b, x - (a + b) / 2, d, e, y - (d + e) / 2))

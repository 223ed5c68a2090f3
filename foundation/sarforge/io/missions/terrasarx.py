"""A TerraSAR-X, TanDEM-X or PAZ level-1b folder: COSAR if complex, GeoTIFF if detected."""

from sarforge.io.containers.gdal import open_tiff
from sarforge.io.containers.markup import read_xml
from sarforge.io.containers.source import RESTORE, Source
from sarforge.io.options import ReadOptions
from sarforge.io.pixels import channels
from sarforge.io.pixels.interpret import make_scene
from sarforge.io.polarisation import standard_name
from sarforge.io.readers import cosar
from sarforge.io.scene import Scene


def open_scenes(source: Source, options: ReadOptions) -> list[Scene]:
    product = read_xml(source)
    is_complex = product.get(".//imageDataInfo/imageDataType").upper() == "COMPLEX"
    sensor = "paz" if product.get("generalHeader/mission").startswith("PAZ") else "terrasar-x"
    layers = []
    for image in product.all("productComponents/imageData"):
        folder, name = image.get("file/location/path"), image.text("file/location/filename")
        file = source.sibling(f"{folder or '.'}/{name}")
        with file.parsing():
            bands = cosar.open_bands(file) if is_complex else open_tiff(file).bands()
        facts = {"sensor": sensor, "polarisations": standard_name(image.text("polLayer"))}
        layers.append(
            make_scene(file, "TerraSAR-X", bands, options, "amplitude", range_axis="cols", **facts)
        )
    if not layers:
        raise source.error(f"damaged: it lists no image. {RESTORE}")
    return [channels.stack(source, layers, options)]

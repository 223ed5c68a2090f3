"""TIFF, GeoTIFF and BigTIFF."""

from sarforge.io.gdal import Raster
from sarforge.io.interpret import make_scene
from sarforge.io.options import ReadOptions
from sarforge.io.scene import Scene
from sarforge.io.source import Source


def open_tiff(source: Source) -> Raster:
    """With the sidecars that may hold its nodata value and position; refused if cut short."""
    sidecars = [
        (".aux.xml", source.sidecar(".aux.xml")),
        (".wld", source.sidecar(".tfw", replacing=True)),
    ]
    raster = Raster(source, "GTiff", sidecars)
    dataset = raster.dataset
    block_rows, block_cols = dataset.block_shapes[0]
    last = f"{(dataset.width - 1) // block_cols}_{(dataset.height - 1) // block_rows}"
    with raster.session():
        extent = [
            dataset.get_tag_item(f"BLOCK_{field}_{last}", "TIFF", bidx=dataset.count)
            for field in ("OFFSET", "SIZE")
        ]
    source.require_bytes(sum(int(value or 0) for value in extent))
    return raster


def open_scenes(source: Source, options: ReadOptions) -> list[Scene]:
    return [make_scene(source, "GeoTIFF", open_tiff(source).bands(), options)]

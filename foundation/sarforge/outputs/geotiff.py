"""Writing a scene's maps as cloud-optimised GeoTIFF files, block by block."""

import tempfile
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.errors import NotGeoreferencedWarning

from sarforge import storage
from sarforge.data.levels import Level
from sarforge.data.tiling import Maps
from sarforge.io.geocoding import for_warping
from sarforge.io.image import Georeference, Window
from sarforge.io.scene import Scene
from sarforge.outputs.class_table import attribute_table, colour_table
from sarforge.outputs.staging import staged

LAYERS = ("reflectivity", "probabilities", "classes", "height_m")
NO_CLASS = 255
# GDAL's default is a share of the machine's memory, which a large scene would fill.
_CACHE_BYTES = 32 * 2**20


def _placement(georeference: Georeference | None) -> dict[str, Any]:
    if georeference is None:
        return {}
    georeference = for_warping(georeference)
    crs = CRS.from_wkt(georeference.crs) if georeference.crs else CRS()
    if georeference.transform:
        return {"crs": crs, "transform": rasterio.Affine(*georeference.transform)}
    return {"crs": crs, "gcps": [GroundControlPoint(*point) for point in georeference.gcps]}


def _band_names(layer: str, count: int, scene: Scene, classes: Sequence[str]) -> list[str]:
    if layer == "reflectivity":
        return [f"{name} intensity".strip() for name in scene.polarisations or [""] * count]
    if layer == "probabilities":
        return list(classes) if len(classes) == count else list(map(str, range(count)))
    return [layer]


@contextmanager
def _created(uri: str, scene: Scene, like: np.ndarray) -> Iterator[Any]:
    """A draft to write blocks to, which is compressed into `uri` at the end.

    The draft is not compressed, since a compressed block that is written in parts is stored twice.
    """
    side = min(256, max(scene.shape[1:]) + -max(scene.shape[1:]) % 16)
    with (
        staged(uri) as path,
        tempfile.TemporaryDirectory(".partial", ".", path.parent) as folder,
        warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning),
    ):
        with rasterio.open(
            draft := Path(folder, "draft.tif"),
            "w",
            driver="GTiff",
            height=scene.shape[1],
            width=scene.shape[2],
            count=len(like),
            dtype=like.dtype,
            nodata=NO_CLASS if like.dtype == np.uint8 else np.nan,
            tiled=True,
            blockxsize=side,
            blockysize=side,
            interleave="band",
            bigtiff="if_safer",
            **_placement(scene.georeference),
        ) as dataset:
            yield dataset
        # GDAL only logs a failure to flush its cache, as on a full disk.
        if draft.stat().st_size < len(like) * like.itemsize * scene.shape[1] * scene.shape[2]:
            raise OSError("it came out incomplete")
        _compress(draft, finished := Path(folder, "map.tif"), like.dtype == np.uint8)
        finished.replace(path)


def _compress(draft: Path, target: Path, holds_classes: bool) -> None:
    """Without loss, and with overviews down to one block."""
    # More effort gains a few percent on floating-point maps, at several times the cost.
    options = {"resampling": "average", "predictor": "yes", "level": 1}
    options = {"resampling": "mode"} if holds_classes else options
    try:
        rasterio.shutil.copy(
            draft, target, "COG", compress="deflate", blocksize=256, bigtiff="if_safer", **options
        )
        with rasterio.open(target) as written:  # whose last block is the last of the file
            rows, cols = written.shape
            written.read(window=((rows - 1, rows), (cols - 1, cols)))
    except Exception as error:  # GDAL's errors have no public base class
        raise OSError(str(error)) from None


def _with_classes(maps: Maps) -> Maps:
    if (probabilities := maps.get("probabilities")) is None:
        return maps
    classes = np.where(np.isnan(probabilities[:1]), NO_CLASS, probabilities.argmax(0))
    return maps | {"classes": classes.astype(np.uint8)}


def write_maps(
    stem: str,
    scene: Scene,
    blocks: Iterable[tuple[Window, Maps]],
    classes: Sequence[str] = (),
    level: Level | None = None,
) -> list[str]:
    """Write `<stem>.<layer>.tif` for each map, placed like the scene. Returns the URIs.

    `level` is what the pixels were divided by, and goes in the files' tags. A map of classes has
    a colour table, and its names in an .aux.xml file too.
    """
    datasets, names = {}, list[str]()
    with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES), ExitStack() as files:
        for window, maps in blocks:
            for layer, block in _with_classes(maps).items():
                if (uri := f"{stem}.{layer}.tif") not in datasets:
                    dataset = datasets[uri] = files.enter_context(_created(uri, scene, block))
                    dataset.descriptions = _band_names(layer, len(block), scene, classes)
                    if level:
                        dataset.update_tags(LEVEL=repr(level.value), LEVEL_SOURCE=level.source)
                    if layer == "classes":
                        names = _band_names(
                            "probabilities", len(maps["probabilities"]), scene, classes
                        )
                        dataset.write_colormap(1, colour_table(names))
                        dataset.update_tags(**{f"CLASS_{i}": n for i, n in enumerate(classes)})
                area = tuple((part.start, part.stop) for part in window.slices)
                datasets[uri].write(block, window=area)
    if names:
        storage.write_bytes(f"{stem}.classes.tif.aux.xml", attribute_table(names))
    return list(datasets)

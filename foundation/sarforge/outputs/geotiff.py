"""Writing a scene's maps as cloud-optimised GeoTIFF files, block by block."""

import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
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
from sarforge.nets.heads.unfamiliar import MARKED_OVER, UNFAMILIAR
from sarforge.outputs.class_table import attribute_table, colour_table
from sarforge.outputs.staging import staged

LAYERS = ("reflectivity", "probabilities", "classes", "height_m", UNFAMILIAR)
NO_CLASS = 255
_MARK_COLOURS = {0: (255, 255, 255), 1: (220, 0, 160)}
# GDAL's default is a share of the machine's memory, which a large scene would fill.
_CACHE_BYTES = 32 * 2**20
# More effort gains a few percent on floating-point maps, at several times the cost.
_FLOAT_OPTIONS = {"resampling": "average", "predictor": "yes", "level": 1}
_BYTE_OPTIONS: dict[str, dict[str, Any]] = {
    "classes": {"resampling": "mode"},
    UNFAMILIAR: {"resampling": "nearest", "level": 1},  # which keeps scattered marks in sight
}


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


def _describe(dataset: Any, layer: str, names: Sequence[str], tags: dict[str, str]) -> None:
    """`names` are those of the bands, or for a map of classes those of its values."""
    dataset.descriptions = [layer] if layer == "classes" else names
    dataset.update_tags(**tags)
    if layer in ("classes", UNFAMILIAR):
        dataset.write_colormap(1, colour_table(names) if layer == "classes" else _MARK_COLOURS)


@contextmanager
def _created(
    uri: str,
    scene: Scene,
    layer: str,
    like: np.ndarray,
    describe: Callable[[Any], None],
    threads: int,
) -> Iterator[Path]:
    """A draft full of nodata to write blocks to, which is compressed into `uri` at the end.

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
            describe(dataset)
        # GDAL only logs a failure to write, as on a full disk.
        if draft.stat().st_size < len(like) * like.itemsize * scene.shape[1] * scene.shape[2]:
            raise OSError("it came out incomplete")
        yield draft
        _compress(draft, finished := Path(folder, "map.tif"), layer, threads)
        finished.replace(path)


def _write_block(draft: Path, window: Window, block: np.ndarray) -> None:
    """Closing the file frees GDAL's cache, which holds the strips of the scene that is read."""
    with rasterio.open(draft, "r+", driver="GTiff") as dataset:
        dataset.write(block, window=tuple((part.start, part.stop) for part in window.slices))


def _compress(draft: Path, target: Path, layer: str, threads: int) -> None:
    """Without loss, and with overviews down to one block."""
    options = {"compress": "deflate", "blocksize": 256, "bigtiff": "if_safer"}
    options |= _BYTE_OPTIONS.get(layer, _FLOAT_OPTIONS)
    try:
        # GDAL would compress the overviews once for a file of its own, and then again.
        with rasterio.Env(
            GDAL_CACHEMAX=_CACHE_BYTES, COG_TMP_COMPRESSION="NONE", GDAL_NUM_THREADS=str(threads)
        ):
            rasterio.shutil.copy(draft, target, "COG", num_threads=threads, **options)
        with rasterio.open(target) as written:  # whose last block is the last of the file
            rows, cols = written.shape
            written.read(window=((rows - 1, rows), (cols - 1, cols)))
    except Exception as error:  # GDAL's errors have no public base class
        raise OSError(str(error)) from None


def _as_stored(maps: Maps) -> Maps:
    """With the likeliest class, and with unfamiliar ground as a mark."""

    def coded(values: np.ndarray, source: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(source[:1]), np.uint8(NO_CLASS), values)

    if (probabilities := maps.get("probabilities")) is not None:
        maps = maps | {"classes": coded(_likeliest(probabilities), probabilities)}
    if (unfamiliar := maps.get(UNFAMILIAR)) is not None:
        maps = maps | {UNFAMILIAR: coded(unfamiliar > MARKED_OVER, unfamiliar)}
    return maps


def _likeliest(probabilities: np.ndarray) -> np.ndarray:
    """`argmax(0)`, which NumPy is slow to take over a short first axis."""
    best, classes = probabilities[0], np.zeros(probabilities.shape[1:], np.uint8)
    for index, plane in enumerate(probabilities[1:], 1):
        classes = np.maximum(classes, (plane > best) * np.uint8(index))
        best = np.maximum(best, plane)
    return classes


def write_maps(
    stem: str,
    scene: Scene,
    blocks: Iterable[tuple[Window, Maps]],
    classes: Sequence[str] = (),
    level: Level | None = None,
    threads: int = 1,
) -> list[str]:
    """Write `<stem>.<layer>.tif` for each map, placed like the scene. Returns the URIs.

    `level` is what the pixels were divided by, and goes in the files' tags. A map of classes has
    a colour table, and its names in an .aux.xml file too. `threads` share the compression.
    """
    drafts, legend = {}, list[str]()
    with rasterio.Env(), ExitStack() as files:
        for window, maps in blocks:
            for layer, block in _as_stored(maps).items():
                if (uri := f"{stem}.{layer}.tif") not in drafts:
                    named = "probabilities" if layer == "classes" else layer
                    names = _band_names(named, len(maps[named]), scene, classes)
                    tags = (
                        {"LEVEL": repr(level.value), "LEVEL_SOURCE": level.source} if level else {}
                    )
                    if layer == "classes":
                        legend = names
                        tags |= {f"CLASS_{index}": name for index, name in enumerate(classes)}
                    describe = partial(_describe, layer=layer, names=names, tags=tags)
                    drafts[uri] = files.enter_context(
                        _created(uri, scene, layer, block, describe, threads)
                    )
                _write_block(drafts[uri], window, block)
    if legend:
        storage.write_bytes(f"{stem}.classes.tif.aux.xml", attribute_table(legend))
    return list(drafts)

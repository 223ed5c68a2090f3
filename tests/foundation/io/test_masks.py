"""However a file marks its missing pixels, they reach `valid`."""

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from PIL import Image
from rasterio.enums import ColorInterp

import sarforge
from sarforge.io import open_scenes
from sarforge.io.image import SarImage, Window, as_image
from support.products import speckle, write_raster

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
GREY = np.abs(speckle(40, 30)).clip(10, 255).astype("u1")
VALID = np.random.default_rng(0).random(GREY.shape) > 0.3


def _with_mask(folder, internal):
    path = write_raster(folder / "a.tif", GREY[None].astype("f4"))
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=internal), rasterio.open(path, "r+") as raster:
        raster.write_mask(VALID)
    return path


def _with_alpha(folder, dtype):
    path = write_raster(folder / "a.tif", np.stack([GREY, 255 * VALID]).astype(dtype))
    with rasterio.open(path, "r+") as raster:
        raster.colorinterp = ColorInterp.gray, ColorInterp.alpha
    return path


def _as_vrt(path):
    rasterio.shutil.copy(path, path.with_suffix(".vrt"), driver="VRT")
    return path.with_suffix(".vrt")


def _png(folder, values, transparency, mode=None):
    picture = Image.fromarray(values)
    picture.convert(mode or picture.mode).save(folder / "a.png", transparency=transparency)
    return folder / "a.png"


MARKED = np.where(VALID, GREY, 7).astype("u1")
WRITERS = {
    "NaN": lambda d: write_raster(d / "a.tif", np.where(VALID, GREY, np.nan)[None]),
    "nodata": lambda d: write_raster(d / "a.tif", MARKED[None], nodata=7),
    "internal mask": lambda d: _with_mask(d, True),
    "mask file": lambda d: _with_mask(d, False),
    "float alpha": lambda d: _with_alpha(d, "f4"),
    "16-bit alpha": lambda d: _with_alpha(d, "u2"),
    "VRT with a mask": lambda d: _as_vrt(_with_mask(d, True)),
    "VRT with alpha": lambda d: _as_vrt(_with_alpha(d, "u2")),
    "dataMask": lambda d: write_raster(
        d / "a.tif", np.stack([GREY, VALID]).astype("f4"), names=("VV", "dataMask")
    ),
    "PNG grey": lambda d: _png(d, MARKED, 7),
    "PNG 16-bit": lambda d: _png(d, MARKED.astype("u2"), 7),
    "PNG colour": lambda d: _png(d, MARKED, (7, 7, 7), "RGB"),
    "PNG palette": lambda d: _png(d, MARKED, 7, "P"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_kind_of_mask_gives_the_valid_pixels(tmp_path, name):
    path = WRITERS[name](tmp_path)
    image = sarforge.read(path)
    np.testing.assert_array_equal(image.valid, VALID)
    np.testing.assert_array_equal(image.data[:, VALID], GREY[None, VALID])
    window = Window(3, 5, 20, 7)
    np.testing.assert_array_equal(open_scenes(path)[0].read(window).valid, VALID[window.slices])


def test_a_masked_array_keeps_its_mask():
    masked = np.ma.array(np.where(VALID, GREY, -5.0), mask=~VALID)
    for image in (as_image(masked), as_image(SarImage(masked[None], "intensity"))):
        assert not np.ma.isMA(image.data)
        np.testing.assert_array_equal(image.valid, VALID)

import h5py
import numpy as np
import pytest
import rasterio
import scipy.io
from PIL import Image

from sarforge.errors import DataError, ReadError
from sarforge.io.image import Window
from sarforge.io.labels import open_label, pair_labels, survey_masks

pytestmark = pytest.mark.filterwarnings("ignore:.*no geotransform")
MASK = (np.arange(80).reshape(8, 10) % 7 % 3).astype(np.uint8)
COLOURS = np.array([[0, 0, 0], [0, 0, 200], [0, 150, 0]], np.uint8)


def png(path, array, palette=None):
    image = Image.fromarray(array)
    if palette is not None:
        image.putpalette(palette.ravel().tolist())
    image.save(path, "PNG")
    return str(path)


def tiff(path, array, nodata=None):
    size = {"width": array.shape[1], "height": array.shape[0], "count": 1}
    with rasterio.open(path, "w", "GTiff", **size, dtype=array.dtype, nodata=nodata) as raster:
        raster.write(array, 1)
    return str(path)


def new_matlab(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["label"] = MASK.T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


WRITERS = {
    "index": lambda p: png(p, MASK),
    "16-bit": lambda p: png(p, MASK.astype(np.uint16)),
    "grey saved as RGB": lambda p: png(p, np.dstack([MASK] * 3)),
    "colour": lambda p: png(p, COLOURS[MASK]),
    "colour and alpha": lambda p: png(p, np.dstack([COLOURS[MASK], 0 * MASK + 255])),
    "palette": lambda p: png(p, MASK, COLOURS[::-1]),
    "bmp": lambda p: Image.fromarray(MASK).save(p, "BMP"),
    "float GeoTIFF": lambda p: tiff(p, MASK.astype(np.float32)),
    "mat": lambda p: scipy.io.savemat(p, {"label": MASK * 1.0, "count": 3}, appendmat=False),
    "mat 7.3": new_matlab,
}


@pytest.mark.parametrize("form", WRITERS)
def test_every_form_gives_the_same_mask_whole_and_by_window(tmp_path, form):
    WRITERS[form](path := tmp_path / "label")
    legend, label = survey_masks([str(path)]), open_label(path, (1, 8, 10))
    assert np.array_equal(label.mask(legend), MASK)
    assert np.array_equal(label.mask(legend, Window(2, 3, 4, 5)), MASK[2:6, 3:8])


def test_an_index_means_one_class_in_every_file(tmp_path):
    lacking = np.where(MASK == 1, 2, MASK).astype(np.uint8)
    files = [png(tmp_path / "a", MASK, COLOURS), png(tmp_path / "b", lacking // 2, COLOURS[::2])]
    assert np.array_equal(open_label(files[1]).mask(survey_masks(files)), lacking)


@pytest.mark.parametrize(
    ("values", "options", "names", "indices"),
    [
        ([0, 255], {}, ("0", "255"), [0, 1]),
        ([0, 255], {"classes": ["land", "water"]}, ("land", "water"), [0, 1]),
        ([0, 128, 255], {}, ("0", "128", "255"), [0, 1, 2]),
        ([0, 1, 255], {}, ("0", "1"), [0, 1, 255]),
        ([0, 1, 255], {"classes": ["255=c", "0=a", "1=b"]}, ("c", "a", "b"), [1, 2, 0]),
        ([-1, 0, 1], {}, ("0", "1"), [255, 0, 1]),
        ([0, 1, 2], {"nodata": [0], "classes": ["a", "b"]}, ("a", "b"), [255, 0, 1]),
        ([0, 2], {"classes": ["a", "b", "c"]}, ("a", "b", "c"), [0, 2]),
    ],
)
def test_values_become_classes(tmp_path, values, options, names, indices):
    file = tiff(tmp_path / "a.tif", np.array([values], np.int16))
    legend = survey_masks([file], **options)
    assert (legend.names, open_label(file).mask(legend)[0].tolist()) == (names, indices)


def test_heights_are_nan_at_every_kind_of_nodata(tmp_path):
    file = tiff(tmp_path / "h.tif", np.array([[3.5, 0, -2, 77, -9999, np.nan]], np.float32), 77)
    np.testing.assert_array_equal(open_label(file).height(), [[3.5, 0, -2, *[np.nan] * 3]])


def test_bad_labels_are_named(tmp_path):
    file = png(tmp_path / "a.png", MASK)
    with pytest.raises(DataError, match=r"a\.png: the label is 8×10 and its image is 10×8"):
        open_label(file, (10, 8))
    with pytest.raises(DataError, match=r"a\.png: holds the value 2"):
        open_label(file).mask(survey_masks([file], ["0=a", "1=b"]))
    with pytest.raises(DataError, match="fractions"):
        survey_masks([tiff(tmp_path / "f.tif", MASK / 4)])
    png(
        cut := tmp_path / "cut.png", np.random.default_rng(0).integers(3, size=(99, 99), dtype="u1")
    )
    cut.write_bytes(cut.read_bytes()[:900])
    with pytest.raises(ReadError, match=r"cut\.png: damaged"):
        open_label(cut)


def touched(root, *paths):
    for path in paths:
        (root / path).parent.mkdir(parents=True, exist_ok=True)
        (root / path).touch()
    return [str(root / path) for path in paths]


def test_images_pair_with_their_labels(tmp_path):
    names = {
        "a/HB03919.000": "a/HB03919.000.png",
        "b/HB03919.000": "b/HB03919.000.png",
        "X.tif": "X_label.png",
        "Y_S1Hand.tif": "Y_LabelHand.tif",
        "Zé 1.TIF": "ze\u0301 1.PNG",
    }
    images = touched(tmp_path / "scenes", *names, "c/HB03919.000")
    labels = touched(tmp_path / "truth", *names.values())
    assert pair_labels(images, tmp_path / "truth") == dict(zip(images, labels, strict=False))


def test_a_doubtful_pairing_is_refused(tmp_path):
    touched(tmp_path, "m/x.png", "m/y_label.png", "m/y_mask.png")
    with pytest.raises(DataError, match="fits both"):
        pair_labels(touched(tmp_path, "a/x.tif", "b/x.tif"), tmp_path / "m")
    with pytest.raises(DataError, match="could be its label"):
        pair_labels(touched(tmp_path, "a/y.tif"), tmp_path / "m")

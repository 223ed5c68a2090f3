"""PolSARpro, RCM, packed files, and formats that have no reader."""

import gzip
import struct

import numpy as np
import pytest

import sarforge
from sarforge.errors import ReadError
from sarforge.io import ReadOptions, open_scenes
from support import products
from support.geocoded import PIXELS, POWER
from support.products import write_raster, zip_folder


@pytest.mark.parametrize(
    ("elements", "polar_type", "polarisations"),
    [
        (("s11", "s21"), "pp1", ("HH", "HV")),
        (("s22", "s12"), "pp2", ("VV", "VH")),
        (("s11", "s22"), "pp3", ("HH", "VV")),
        (("C11", "C22"), "pp2", ("VV", "VH")),
        (("C11", "C22"), "dual", ()),
    ],
)
def test_polsarpros_dual_polarisations(tmp_path, elements, polar_type, polarisations):
    values = PIXELS if elements[0][0] == "s" else POWER
    folder = products.write_polsarpro(
        tmp_path / "a", dict(zip(elements, values, strict=True)), polar_type
    )
    image = sarforge.read(folder)
    assert image.polarisations == polarisations
    np.testing.assert_array_equal(image.data, values)


def test_rcms_compact_polarisations_have_tables_that_may_run_backwards(tmp_path):
    listed = images = ""
    (tmp_path / "metadata/calibration").mkdir(parents=True)
    for name, layer in zip(("CH", "CV"), PIXELS, strict=True):
        write_raster(tmp_path / f"imagery/{name}.tif", products.iq(layer).transpose(2, 0, 1))
        images += f'<ipdf pole="{name}">../imagery/{name}.tif</ipdf>'
        kind = f'sarCalibrationType="Sigma Nought" pole="{name}"'
        listed += f"<lookupTableFileName {kind}>a.xml</lookupTableFileName>"
    (tmp_path / "metadata/calibration/a.xml").write_text(
        "<lut><pixelFirstLutValue>16</pixelFirstLutValue><stepSize>-8</stepSize>"
        "<numberOfValues>3</numberOfValues><gains>26 18 10</gains></lut>"
    )
    (tmp_path / "metadata/product.xml").write_text(
        f'<product xmlns="rcmGsProductSchema"><imageReferenceAttributes>{listed}<rasterAttributes>'
        "<sampleType>Complex</sampleType><pixelTimeOrdering>Decreasing</pixelTimeOrdering>"
        "</rasterAttributes></imageReferenceAttributes><sceneAttributes>"
        f"<imageAttributes>{images}</imageAttributes></sceneAttributes></product>"
    )
    image = sarforge.read(tmp_path, calibrate=True)
    assert (image.polarisations, image.near_range) == (("CH", "CV"), "last")
    np.testing.assert_allclose(image.data, PIXELS / (10 + np.arange(17)), rtol=1e-6)


def test_a_gzipped_tiff_of_several_members_is_read(tmp_path):
    content = write_raster(tmp_path / "a.tif", PIXELS).read_bytes()
    (tmp_path / "b.tif.gz").write_bytes(gzip.compress(content[:999]) + gzip.compress(content[999:]))
    (scene,) = open_scenes(tmp_path / "b.tif.gz", ReadOptions())
    np.testing.assert_array_equal(scene.read().data, PIXELS)


CEOS = struct.pack(">I4BI", 1, 50, 192, 18, 18, 720) + b"A   CEOS-SAR".ljust(708)


@pytest.mark.parametrize(
    ("files", "known"),
    [
        ({"IMG-HH-ALOS2123456789-200101-FBDR1.1__A": CEOS}, "CEOS"),
        ({"a.N1": b'PRODUCT="ASA_IMS_1PNESA"'}, "Envisat"),
        ({"a.cphd": b"CPHD/1.0.1\n"}, "CPHD"),
        ({"a.slc": bytes(range(99)), "a.slc.par": b"range_samples: 9"}, "GAMMA"),
    ],
)
def test_a_known_format_without_a_reader_is_named_and_not_called_damaged(tmp_path, files, known):
    (folder := tmp_path / "a").mkdir()
    for name, content in files.items():
        (folder / name).write_bytes(content)
    for path in (folder / next(iter(files)), folder, zip_folder(folder)):
        with pytest.raises(ReadError, match=f"{known}.*does not read") as raised:
            sarforge.read(path)
        assert "damaged" not in str(raised.value)


def test_t2_gives_the_powers_of_hh_and_vv(tmp_path):
    odd, even = np.array([PIXELS[0] + PIXELS[1], PIXELS[0] - PIXELS[1]]) / 2**0.5
    elements = {"T11": abs(odd) ** 2, "T22": abs(even) ** 2, "T12_real": (odd * even.conj()).real}
    image = sarforge.read(products.write_polsarpro(tmp_path / "a", elements, "pp3"))
    assert image.polarisations == ("HH", "VV")
    np.testing.assert_allclose(image.data, abs(PIXELS) ** 2, rtol=1e-4, atol=0.1)

import json
import shutil

import numpy as np
import pytest
import rasterio

import sarforge
from sarforge import storage
from sarforge.errors import ReadError
from sarforge.io import ReadOptions, discover, open_scenes
from sarforge.io.image import Window
from support.products import iq, speckle, write_sicd


def test_every_file_reads_to_its_expected_values(real_data):
    expected = json.loads((real_data / "expected.json").read_text())
    assert len(expected) == 16
    for name, facts in expected.items():
        data = sarforge.read(real_data / name).data
        assert data.dtype == np.complex64 and list(data.shape[1:]) == facts["shape"], name
        assert data[0, *facts["at"]] == pytest.approx(complex(*facts["value"]), rel=1e-5), name
        intensity = np.abs(data[0].astype(complex)) ** 2
        assert intensity.mean() == pytest.approx(facts["mean_intensity"], rel=1e-5), name


def test_every_product_is_found_once_and_holds_valid_pixels(real_data):
    products = discover([real_data / "scenes", real_data / "formats"]).products
    assert len(products) == 7 + 11
    for product in products:
        scene = open_scenes(product)[0]
        _, rows, cols = scene.shape
        image = scene.read(Window(rows // 2, cols // 2, 2, 2))
        assert image.is_complex and image.validity().all(), product


def test_the_chips_of_every_class_are_iq_pairs_and_none_is_merged(real_data):
    products = discover(real_data / "chips").products
    assert len(products) == 2550 + 1613 + 421
    assert {open_scenes(product)[0].kind for product in products[::10]} == {"complex"}


def test_two_bands_in_db_are_two_polarisations(real_data):
    image = sarforge.read(real_data / "labelled/sen1floods11/S1/Spain_7370579_S1Hand.tif")
    assert (image.kind, image.polarisations) == ("db", ("VV", "VH"))
    assert "dB" in image.metadata["notes"][0]


def test_a_file_for_each_polarisation_makes_one_image(real_data):
    image = sarforge.read(real_data / "scenes/radarsat2")
    alone = sarforge.read(real_data / "scenes/radarsat2/RSAT_imagery_VH.tif")
    assert image.polarisations == ("HH", "HV", "VH", "VV") and alone.polarisations == ("VH",)
    np.testing.assert_array_equal(image.data[2:3], alone.data)


def test_nisar_gives_the_channels_it_holds_and_the_side_band_on_request(real_data):
    path = real_data / "scenes/uavsar/SanAnd_129.h5"
    assert sarforge.read(path).polarisations == ("HH",)
    assert sarforge.read(path, part="frequencyB").data.shape == (1, 150, 50)


def test_a_safe_has_a_scene_for_each_burst(real_data):
    (safe,) = real_data.glob("formats/*.SAFE")
    scenes = open_scenes(safe)
    assert [s.part for s in scenes[8:10]] == ["IW1-burst9", "IW2-burst1"] and len(scenes) == 19
    assert scenes[0].shape == (2, 1501, 21632) and scenes[-1].polarisations == ("VH",)
    rows = [point[0] for point in scenes[3].georeference.gcps]
    assert abs(min(rows)) < 1 and 1300 < max(rows) < 1501
    with pytest.raises(ReadError, match=r"19 scenes.*--part"):
        sarforge.read(safe)


def test_the_annotated_ramp_brings_a_real_burst_back_into_its_processed_band(real_data):
    """IW3 is focused with 314 Hz of the 486 Hz that its lines sample: ±0.32 cycles a line."""
    (path,) = real_data.glob("scenes/sentinel1_iw/*.tiff")
    assert open_scenes(path)[0].tops_phase is None
    (scene,) = open_scenes(path, ReadOptions(crop_origin=(9799, 10999)))
    pixels = scene.read().data[0]

    def share_outside(pixels):
        blocks = pixels[:600].reshape(6, 100, -1) * np.hanning(100)[:, None]
        power = (np.abs(np.fft.fft(blocks, axis=1)) ** 2).sum(axis=2)
        return power[:, np.abs(np.fft.fftfreq(100)) > 0.345].sum(axis=1) / power.sum(axis=1)

    deramped = pixels * np.exp(-1j * scene.tops_phase(Window(0, 0, *pixels.shape)))
    assert share_outside(pixels).mean() > 0.2  # the ramp sweeps the band over every frequency
    assert share_outside(deramped).max() < 0.002


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_sicd_agrees_with_gdal_and_is_turned_to_azimuth_down(real_data):
    path = real_data / "formats/gdal/sar_sicd.ntf"
    with rasterio.open(path) as raster:
        i, q = raster.read()
    np.testing.assert_array_equal(sarforge.read(path).oriented().data[0], (i + 1j * q).T)


def test_sicd_integer_and_polar_pixels(real_data, tmp_path):
    template, pixels = real_data / "formats/sicd_50x50.nitf", speckle(12, 9)
    path = write_sicd(tmp_path / "a.nitf", template, "RE16I_IM16I", iq(pixels))
    np.testing.assert_array_equal(sarforge.read(path).data[0], pixels)
    stored = np.tile(np.uint8([3, 64]), (12, 9, 1))  # entry 3 of the table, a quarter turn
    path = write_sicd(tmp_path / "b.nitf", template, "AMP8I_PHS8I", stored, np.arange(256.0) ** 2)
    np.testing.assert_allclose(sarforge.read(path).data, 9j, atol=1e-5)


def test_real_files_read_the_same_from_s3(real_data, s3):
    for name, size in storage.list_files(real_data / "scenes").items():
        if size < 3e6:
            storage.write_bytes(f"{s3}/{name}", (real_data / "scenes" / name).read_bytes())
    products = discover(s3).products
    assert len(products) >= 6
    for product in products:
        local = sarforge.read(product.replace(s3, str(real_data / "scenes")))
        np.testing.assert_array_equal(sarforge.read(product).data, local.data)


@pytest.mark.parametrize(
    "name",
    [
        "formats/sicd_50x50.nitf",
        "formats/gdal/isce.slc",
        "formats/gdal/cfloat32.raw",
        "scenes/uavsar/SanAnd_129.h5",
    ],
)
def test_a_truncated_file_is_named(real_data, tmp_path, name):
    source = real_data / name
    for file in source.parent.glob(f"{source.stem}.*"):
        shutil.copyfile(file, tmp_path / file.name)
    (tmp_path / source.name).write_bytes(source.read_bytes()[:-100])
    with pytest.raises(ReadError, match=f"{source.name}.*truncated"):
        sarforge.read(tmp_path / source.name)


def test_the_range_axis_is_the_products_or_else_the_users(real_data, cli):
    chip = next(real_data.glob("mstar/raw/15_DEG/*/*/HB*"))
    image = sarforge.read(chip, range_axis="cols")
    assert (image.sensor, image.range_axis, image.transposed) == ("mstar", "rows", False)
    assert sarforge.read(real_data / "formats/sicd_50x50.nitf").oriented().range_axis == "cols"
    array = real_data / "scenes/terrasarx/spotlight.npy"
    plain, declared = sarforge.read(array), sarforge.read(array, range_axis="rows")
    assert (plain.range_axis, declared.range_axis) == (None, "rows")
    np.testing.assert_array_equal(declared.oriented().data, plain.data)
    assert "'rows' or 'cols'" in cli("inspect", array, "--range-axis", "up").error

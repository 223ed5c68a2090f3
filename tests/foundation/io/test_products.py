import zipfile

import h5py
import numpy as np
import pytest
import rasterio
import scipy.io
import zarr

import sarforge
from sarforge import storage
from sarforge.errors import ReadError
from sarforge.io import ReadOptions, discover, open_scenes
from sarforge.io.image import Window
from support import products
from support.products import iq, speckle, tar_folder, write_raster, zip_folder

PIXELS = speckle(2, 24, 17)


def _saved(path, save, *arguments, **arrays):
    save(path, *arguments, **arrays)
    return path


def _matlab_73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        pairs = iq(PIXELS.transpose(1, 2, 0).T, "f8").copy()
        file["image"] = pairs.view([("real", "f8"), ("imag", "f8")])[..., 0]
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    return path


def _iceye(path):
    with h5py.File(path, "w") as file:
        file["s_i"], file["s_q"] = iq(PIXELS[0]).transpose(2, 0, 1)
        file["calibration_factor"], file["local_incidence_angle"] = 0.08, np.full(17, 30.0)
    return path


def _zarr(path):
    group = zarr.open_group(path, mode="w")
    for name, layer in zip(("HH", "VV"), PIXELS, strict=True):
        group.create_array(name, data=layer, chunks=(10, 10))
    return path


def _scattering(folder):
    elements = zip(("s11", "s12", "s21", "s22"), [*PIXELS, *PIXELS], strict=True)
    return products.write_polsarpro(folder, dict(elements))


WRITERS = {
    "npy": lambda d: _saved(d / "a.npy", np.save, PIXELS),
    "npz": lambda d: _saved(d / "a.npz", np.savez_compressed, VV=PIXELS[1], HH=PIXELS[0], t=1),
    "npz of I and Q": lambda d: _saved(d / "a.npz", np.savez, i=PIXELS[0].real, q=PIXELS[0].imag),
    "mat": lambda d: _saved(d / "a.mat", scipy.io.savemat, {"z": PIXELS}, do_compression=True),
    "mat 7.3": lambda d: _matlab_73(d / "a.mat"),
    "tiff": lambda d: write_raster(d / "a.tif", PIXELS, endianness="BIG", bigtiff="YES"),
    "envi": lambda d: write_raster(d / "a.img", PIXELS, "ENVI", interleave="BIL"),
    "isce": lambda d: write_raster(d / "a.slc", PIXELS, "ISCE"),
    "vrt": lambda d: products.write_raw_vrt(d / "a.vrt", PIXELS[0]),
    "capella": lambda d: products.write_capella(d / "a.tif", PIXELS[0]),
    "cosar": lambda d: products.write_cosar(d / "a.cos", PIXELS[0]),
    "cosmo": lambda d: products.write_cosmo(d / "a.h5", PIXELS),
    "iceye": lambda d: _iceye(d / "a.h5"),
    "terrasarx": lambda d: products.write_terrasarx(d / "a", PIXELS),
    "radarsat2": lambda d: products.write_radarsat2(d / "a", PIXELS),
    "polsarpro": lambda d: _scattering(d / "a"),
    "safe": lambda d: products.write_safe(d / "a.SAFE", PIXELS, bursts=1),
    "safe zip": lambda d: zip_folder(products.write_safe(d / "a.SAFE", PIXELS, bursts=1)),
    "tar": lambda d: tar_folder(products.write_radarsat2(d / "a", PIXELS), "w"),
    "tar.gz": lambda d: tar_folder(products.write_safe(d / "a.SAFE", PIXELS, bursts=1)),
    "zarr": lambda d: _zarr(d / "a.zarr"),
    "stored zip": lambda d: zip_folder(
        products.write_terrasarx(d / "a", PIXELS), zipfile.ZIP_STORED
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_is_found_and_read_by_window_from_any_store(name, tmp_path, store):
    (local := tmp_path / "local").mkdir()
    path, root = WRITERS[name](local), f"{store}/données #1 (50%)"
    for file in storage.list_files(local):
        if path.suffix not in (".zip", ".tar", ".gz") or file == path.name:
            storage.write_bytes(f"{root}/{file}", (local / file).read_bytes())
    assert discover(root).products == (f"{root}/{path.name}",)
    (scene,) = open_scenes(f"{root}/{path.name}")
    expected = PIXELS[: scene.shape[0]]
    np.testing.assert_array_equal(scene.read().data[:2], expected)
    np.testing.assert_array_equal(scene.read(Window(3, 5, 20, 7)).data[:2], expected[:, 3:23, 5:12])


@pytest.mark.parametrize(
    ("name", "polarisations", "sensor", "factor"),
    [
        ("capella", ("HH",), "capella", 0.5 * 0.5**0.5),
        ("iceye", (), "iceye", 0.2),
        ("radarsat2", ("HH", "VV"), "radarsat-2", 1 / 4),
        ("terrasarx", ("HH", "VV"), "terrasar-x", 0.1),
        ("cosmo", ("HH", "VV"), "cosmo-skymed", 0.1),
        ("cosar", (), "terrasar-x", None),
    ],
)
def test_metadata_gives_polarisations_sensor_and_calibration(
    tmp_path, name, polarisations, sensor, factor
):
    path = WRITERS[name](tmp_path)
    (scene,) = open_scenes(path)
    assert (scene.polarisations, scene.sensor) == (polarisations, sensor)
    if factor is None:
        with pytest.raises(ReadError, match="no σ⁰ calibration"):
            sarforge.read(path, calibrate=True)
    else:
        data = sarforge.read(path, calibrate=True).data
        assert data.dtype == np.complex64
        np.testing.assert_allclose(data[0], PIXELS[0] * factor, rtol=1e-6)


def test_a_capella_spotlight_has_range_across_the_columns_whatever_its_geometry_calls_rows(
    tmp_path,
):
    geometry = {
        "type": "pfa",
        "center_of_aperture": {"antenna_reference_point": [0, 0, 500]},
        "scene_reference_point_ecef": [300, 0, 100],
        "row_direction": [0.6, 0, -0.8],
        "col_direction": [0, 1, 0],
    }
    image = sarforge.read(products.write_capella(tmp_path / "a.tif", PIXELS[0], geometry))
    assert (image.transposed, image.range_axis) == (False, "cols")


def test_a_burst_has_its_own_rows_valid_samples_and_calibration(tmp_path):
    safe = products.write_safe(tmp_path / "a.SAFE", PIXELS, bursts=2)
    image = sarforge.read(safe, part="iw1-burst2", polarisations="VH", calibrate=True)
    rows, cols = np.mgrid[12:24, :17]
    np.testing.assert_allclose(image.data, PIXELS[1:, 12:] / (100 + rows + 2 * cols), rtol=1e-5)
    np.testing.assert_array_equal(image.valid, (rows > 12) & (cols >= 2) & (cols <= 15))
    assert len(open_scenes(safe, ReadOptions(part="IW1"))) == 2
    with pytest.raises(ReadError, match="no part 'IW1-burst3'"):
        sarforge.read(safe, part="IW1-burst3")


def test_a_measurement_file_named_alone_still_has_its_bursts(tmp_path):
    safe = products.write_safe(tmp_path / "a.SAFE", PIXELS, bursts=2)
    scenes = open_scenes(safe / "measurement/s1a-iw1-vv-001.tiff")
    assert [(s.part, bool(s.tops_phase)) for s in scenes] == [
        ("IW1-burst1", True),
        ("IW1-burst2", True),
    ]


def test_grd_is_amplitude_with_a_border_of_nodata(tmp_path):
    amplitude = np.abs(PIXELS).astype("u2") + 1
    amplitude[:, :, :3] = 0
    image = sarforge.read(products.write_safe(tmp_path / "a.SAFE", amplitude), pixels="db")
    assert (image.kind, image.polarisations) == ("amplitude", ("VV", "VH"))
    np.testing.assert_array_equal(image.valid, amplitude[0] > 0)


@pytest.mark.parametrize("matrix", ["C", "T"])
def test_covariance_and_coherency_give_the_powers_of_the_scattering_matrix(tmp_path, matrix):
    hh, hv, vv = scattering = speckle(3, 12, 10)
    k = [hh, 2**0.5 * hv, vv] if matrix == "C" else np.array([hh + vv, hh - vv, 2 * hv]) / 2**0.5
    elements = {f"{matrix}{n + 1}{n + 1}": np.abs(k[n]) ** 2 for n in range(3)}
    elements[f"{matrix}12_real"] = (k[0] * k[1].conj()).real
    image = sarforge.read(products.write_polsarpro(tmp_path / "a", elements))
    assert (image.kind, image.polarisations) == ("intensity", ("HH", "HV", "VV"))
    np.testing.assert_allclose(image.data, np.abs(scattering) ** 2, rtol=1e-4, atol=0.1)


def test_a_vrt_mosaic_reads_as_gdal_reads_it(tmp_path):
    rng, sources = np.random.default_rng(0), ""
    for name, top, left in (("a", -2, 0), ("b", 4, 6)):
        write_raster(tmp_path / f"{name}.tif", rng.integers(0, 4, (2, 10, 10)).astype("u1"))
        sources += (
            f'<ComplexSource><SourceFilename relativeToVRT="1">{name}.tif</SourceFilename>'
            '<SourceBand>2</SourceBand><SrcRect xOff="1" yOff="0" xSize="9" ySize="10"/>'
            f'<DstRect xOff="{left}" yOff="{top}" xSize="9" ySize="10"/>'
            "<ScaleRatio>1.5</ScaleRatio><NODATA>0</NODATA></ComplexSource>"
        )
    (path := tmp_path / "mosaic.vrt").write_text(
        '<VRTDataset rasterXSize="14" rasterYSize="16"><SRS>EPSG:32631</SRS>'
        '<GeoTransform>5, 10, 0, 7, 0, -10</GeoTransform><VRTRasterBand dataType="UInt16" band="1">'
        f"<NoDataValue>99</NoDataValue>{sources}</VRTRasterBand></VRTDataset>"
    )
    image = sarforge.read(path)
    with rasterio.open(path) as raster:
        np.testing.assert_array_equal(image.data, raster.read())
        np.testing.assert_array_equal(image.valid, raster.read(1) != 99)
        assert image.georeference.transform == tuple(raster.transform)[:6]
    window = Window(5, 7, 6, 4)
    np.testing.assert_array_equal(open_scenes(path)[0].read(window).data, image.data[:, 5:11, 7:11])
    assert discover(tmp_path).products == (str(path),)


def test_several_arrays_need_a_choice(tmp_path):
    np.savez(path := tmp_path / "a.npz", image=PIXELS[0], mask=np.ones((24, 17)))
    with pytest.raises(ReadError, match=r"image, mask.*--part"):
        sarforge.read(path)
    np.testing.assert_array_equal(sarforge.read(path, part="image").data[0], PIXELS[0])


def test_a_large_deflated_array_is_read_in_any_order(tmp_path):
    values = (np.arange(1500 * 2000, dtype="u4") // 7).reshape(1500, 2000)
    with (
        zipfile.ZipFile(
            path := tmp_path / "a.npz", "w", zipfile.ZIP_DEFLATED, compresslevel=1
        ) as z,
        z.open("a.npy", "w") as file,
    ):
        np.save(file, values)
    (scene,) = open_scenes(path)
    for window in (Window(1400, 5, 100, 1900), Window(500, 0, 600, 2000), Window(0, 1999, 9, 1)):
        np.testing.assert_array_equal(scene.read(window).data[0], values[window.slices])


@pytest.mark.parametrize(
    ("name", "spacing", "look_side", "near_range"),
    [("terrasarx", (2, 1.8), "left", "first"), ("cosmo", (2, 1.5), "right", "last")],
)
def test_metadata_gives_the_geometry(tmp_path, name, spacing, look_side, near_range):
    image = sarforge.read(WRITERS[name](tmp_path))
    assert image.spacing == pytest.approx(spacing)
    assert (image.look_side, image.near_range, image.range_axis) == (look_side, near_range, "cols")


def test_a_nisar_rslc_is_placed_and_calibrated_by_its_tables(tmp_path):
    times, ranges = 100 + np.arange(24) / 10, 8e5 + 5 * np.arange(17)
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        root = file.create_group("science/LSAR/RSLC")
        root["swaths/frequencyA/HH"], root["swaths/zeroDopplerTime"] = PIXELS[0], times
        root["swaths/frequencyA/slantRange"] = ranges
        table, cube = "metadata/calibrationInformation/geometry", "metadata/geolocationGrid"
        for group in (table, cube):
            root[f"{group}/zeroDopplerTime"], root[f"{group}/slantRange"] = (
                times[::23],
                ranges[::16],
            )
        root[f"{table}/sigma0"], root[f"{cube}/epsg"] = [[2.0, 18], [2, 18]], 4326
        root[f"{cube}/heightAboveEllipsoid"] = [-500.0, 0]
        root[f"{cube}/coordinateX"] = [np.zeros((2, 2)), [[10, 11], [10, 11]]]
        root[f"{cube}/coordinateY"] = [np.zeros((2, 2)), [[50, 50], [51, 51]]]
    image = sarforge.read(path, calibrate=True)
    assert image.sensor == "nisar" and image.georeference.gcps[-1] == pytest.approx(
        (23.5, 16.5, 11, 51, 0)
    )
    np.testing.assert_allclose(image.data[0], PIXELS[0] / (2 + np.arange(17)), rtol=1e-5)

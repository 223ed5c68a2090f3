"""Real products, or their real metadata, against values that were measured without SARForge."""

import io
import json
import re
import shutil
import tarfile
from xml.etree import ElementTree

import jbpy
import numpy as np
import pytest
import rasterio
from rasterio.transform import GCPTransformer
from rasterio.vrt import WarpedVRT
from rasterio.warp import transform

import sarforge
from sarforge.errors import ReadError
from sarforge.io import ReadOptions, discover, open_scenes
from sarforge.io.image import Window
from sarforge.outputs.geotiff import write_maps
from support.products import speckle, zip_folder

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
_STATED = re.compile(
    r"(\S+): shape \((\d+), (\d+)\), kind (\w+), valid share (\S+), "
    r"mean intensity of valid pixels (\S+), stored pixel \((\d+), (\d+)\) = (?:np\.\w+\()?([\d.]+)"
)


@pytest.fixture
def products(real_data):
    return real_data / "products"


def assert_as_stated(folder, name, image, channel=0):
    """Against the line about `name` in the folder's SOURCE.txt."""
    lines = _STATED.findall((folder / "SOURCE.txt").read_text())
    ((_, rows, cols, kind, share, mean, row, col, value),) = (s for s in lines if s[0] == name)
    assert (image.data.shape[1:], image.kind) == ((int(rows), int(cols)), kind)
    valid = image.validity()
    assert valid.mean() == pytest.approx(float(share), abs=1e-4)
    assert image.intensity()[channel][valid].mean(dtype=float) == pytest.approx(float(mean), 1e-4)
    assert image.data[channel, int(row), int(col)] == pytest.approx(float(value), 1e-5)


def fill(path, rows, cols, corner, **profile):
    """A TIFF of full size that is `corner` at its start, and otherwise unwritten."""
    profile = {"dtype": corner.dtype, "tiled": True, "sparse_ok": True} | profile
    tags = profile.pop("tags", {})
    with rasterio.open(path, "w", "GTiff", cols, rows, 1, **profile) as raster:
        raster.update_tags(**tags)
        raster.write(corner, 1, window=tuple((0, side) for side in corner.shape))
    return path


CORNER = np.abs(speckle(300, 300)).astype("u2") + 1
AT_CORNER = Window(0, 0, 300, 300)


def test_opera_rtc_is_power(products):
    folder = products / "opera_rtc"
    for path in folder.glob("*.tif"):
        image = sarforge.read(path, calibrate=True)
        assert_as_stated(folder, path.name, image)
        assert (image.sensor, image.spacing) == ("sentinel-1-iw-rtc", (30, 30))
    scenes = [scene for product in discover(folder).products for scene in open_scenes(product)]
    assert sorted(scene.polarisations for scene in scenes) == [("VH",), ("VV", "VH")]


@pytest.mark.parametrize("name", ["slc.dim", "slc.data", "slc.nc"])
def test_a_snap_covariance_product_is_its_two_powers(products, name):
    folder = products / "snap_dimap"
    image = sarforge.read(folder / name)
    assert_as_stated(folder, "C11", image, 0)
    assert_as_stated(folder, "C22", image, 1)
    place = (0.009782562354891779, 0, -10.870966607239186, 0, -0.009816315410919376, 59.4949624232)
    assert image.georeference.transform == pytest.approx(place, abs=1e-7)
    assert rasterio.CRS.from_wkt(image.georeference.crs).is_geographic
    assert image.polarisations == (() if name == "slc.nc" else ("VH", "VV"))


def test_a_snap_band_named_alone_keeps_its_unit_and_nodata(products, tmp_path):
    folder = products / "snap_dimap"
    assert_as_stated(folder, "C22", sarforge.read(folder / "slc.data/C22.img"))
    assert discover(folder).products == (f"{folder}/slc.dim", f"{folder}/slc.nc")
    copy = shutil.copytree(folder, tmp_path / "a", ignore=shutil.ignore_patterns("*.nc"))
    assert_as_stated(folder, "C22", sarforge.read(zip_folder(copy)), 1)
    (copy / "slc.data/C22.img").unlink()
    with pytest.raises(sarforge.SarforgeError, match=r"C22\.img"):
        sarforge.read(copy)


@pytest.mark.parametrize("has_config", [True, False])
@pytest.mark.parametrize("matrix", ["C3", "T3"])
def test_polsarpro_keeps_its_place_and_needs_no_config(products, tmp_path, matrix, has_config):
    folder, ignored = products / "polsarpro_geocoded", shutil.ignore_patterns("config.txt")
    copy = shutil.copytree(folder / matrix, tmp_path / "a", ignore=None if has_config else ignored)
    assert discover(tmp_path).products == (str(copy),)
    image = sarforge.read(copy)
    for channel, name in enumerate(image.polarisations):
        assert_as_stated(folder, name, image, channel)
    assert image.polarisations == ("HH", "HV", "VV") and "WGS" in image.georeference.crs
    assert image.georeference.transform == pytest.approx((1e-4, 0, -98.1456, 0, -1e-4, 49.7552))


@pytest.mark.parametrize("is_packed", [True, False])
def test_a_jaxa_mosaic_is_one_scene_without_its_other_layers(products, tmp_path, is_packed):
    folder = products / "palsar_mosaic"
    if not is_packed:
        with tarfile.open(next(folder.glob("*.tar.gz"))) as archive:
            archive.extractall(tmp_path, filter="data")
        assert discover(tmp_path.glob("*.tif")).products == discover(tmp_path).products
    (product,) = discover(folder if is_packed else tmp_path).products
    image = sarforge.read(product)
    assert (image.polarisations, image.sensor) == (("HH", "HV"), "palsar-2-mosaic")
    assert_as_stated(folder, "HH", sarforge.read(product, polarisations="HH"))
    (scene,) = open_scenes(product, ReadOptions(calibrate=True))
    gamma = scene.read(Window(3990, 4003, 1, 1)).intensity()[0, 0, 0]
    assert 10 * np.log10(gamma) == pytest.approx(20 * np.log10(1507) - 83, abs=1e-3)


def test_a_sidd_is_read_though_it_holds_a_sicds_xml_too(products):
    (scene,) = open_scenes(products / "sidd/sidd_1.0.0.nitf")
    image = scene.read()
    assert (scene.format, scene.shape, scene.kind) == ("SIDD", (1, 2, 2), "amplitude")
    assert image.validity().all() and not image.data.any() and scene.georeference


def test_capella_spotlights_have_azimuth_down_the_rows(products, tmp_path):
    paths = sorted(products.glob("capella_pfa_metadata/*.json"))
    assert paths
    for path in paths:
        stated = json.loads(path.read_text())["collect"]["image"]
        size, tags = (
            (stated["rows"], stated["columns"]),
            {"TIFFTAG_IMAGEDESCRIPTION": path.read_text()},
        )
        tiff = fill(tmp_path / "a.tif", *size, speckle(900, 900), dtype="complex_int16", tags=tags)
        (scene,) = open_scenes(tiff)
        assert (scene.kind, scene.polarisations, scene.transposed) == ("complex", ("HH",), False)
        # The scene's length lies down the rows, and its width across the columns.
        extent = np.multiply(scene.spacing, scene.shape[1:])
        assert extent == pytest.approx((stated["length"], stated["width"]), rel=0.01)


@pytest.fixture
def aws_grd(products, tmp_path):
    folder = shutil.copytree(next(products.glob("s1_grd_aws_layout/S1A*")), tmp_path / "S1A")
    for name in ("ew-hh", "ew-hv"):
        fill(folder / f"measurement/{name}.tiff", 10708, 10487, CORNER)
    return folder


def first_value(path, tag):
    return float(ElementTree.parse(path).findtext(f".//{{*}}{tag}").split()[0])


def test_a_grd_in_the_aws_layout_is_a_safe_like_any_other(aws_grd):
    (scene,) = open_scenes(aws_grd)
    assert (scene.shape, scene.kind) == ((2, 10708, 10487), "amplitude")
    assert (scene.polarisations, scene.spacing) == (("HH", "HV"), (40, 40))
    tables = aws_grd / "annotation/calibration"
    gain = first_value(tables / "calibration-ew-hv.xml", "sigmaNought")
    for product in (aws_grd, aws_grd / "measurement/ew-hv.tiff"):
        (scene,) = open_scenes(product, ReadOptions(calibrate=True))
        image = scene.read(Window(0, 0, 301, 300))
        assert image.data[-1, 0, 0] == pytest.approx(CORNER[0, 0] / gain, rel=1e-4)
        assert image.valid[:300].all() and not image.valid[300].any()
    noise = np.prod(
        [first_value(tables / "noise-ew-hv.xml", f"noise{n}Lut") for n in ("Range", "Azimuth")]
    )
    assert scene.noise(AT_CORNER)[0, 0] == pytest.approx(noise / gain**2, rel=1e-4)
    floor_db = 10 * np.log10(scene.noise(Window(5000, 300, 1, 9900)))
    assert -36 < floor_db.min() < floor_db.max() < -20  # EW's noise-equivalent σ⁰


def test_rcm_is_one_scene_with_its_tables(products, tmp_path):
    folder = shutil.copytree(next(products.glob("rcm_metadata/RCM*")), tmp_path / "RCM")
    with pytest.raises(ReadError, match=r"_HH\.tif: the file is empty"):
        open_scenes(folder)
    for path in folder.glob("imagery/*.tif"):
        fill(path, 16798, 9238, CORNER)
    assert discover(tmp_path).products == (str(folder),)
    (folder / "manifest.safe").unlink()
    assert discover(tmp_path).products == (str(folder),)
    (scene,) = open_scenes(folder, ReadOptions(calibrate=True))
    assert (scene.shape, scene.kind, scene.sensor) == ((4, 16798, 9238), "amplitude", "rcm")
    assert (scene.polarisations, scene.spacing) == (("HH", "HV", "VH", "VV"), (2.5, 2.5))
    assert (scene.look_side, scene.near_range) == ("right", "first") and scene.georeference.gcps
    gain = first_value(folder / "metadata/calibration/lutSigma_HV.xml", "gains")
    sigma = scene.read(AT_CORNER).intensity()[1, :, 0]
    np.testing.assert_allclose(sigma, CORNER[:, 0].astype(float) ** 2 / gain, rtol=1e-5)


def misplacements_m(scene, folder, rows, cols, lon, lat):
    """How far GDAL's default fit puts these pixels of a written map from where they belong."""
    block = {"reflectivity": np.ones((scene.shape[0], 1, 1), "f4")}
    (path,) = write_maps(f"{folder}/map", scene, [(Window(0, 0, 1, 1), block)])
    with (
        rasterio.open(path) as raster,
        WarpedVRT(raster, crs="EPSG:4326", src_crs=raster.gcps[1]) as warped,
    ):
        assert warped.bounds.left < np.mean(lon) < warped.bounds.right < warped.bounds.left + 40
        points, crs = raster.gcps
    x, y = transform(crs, "EPSG:4326", *GCPTransformer(points).xy(rows, cols, offset="ul"))
    return 111_195 * np.hypot((x - lon) * np.cos(np.radians(lat)), y - lat)


def annotated_grid(path):
    """(lines, pixels, 4): line, pixel, longitude and latitude."""
    names = ("line", "pixel", "longitude", "latitude")
    points = ElementTree.parse(path).iter("geolocationGridPoint")
    return np.reshape([[float(p.findtext(name)) for name in names] for p in points], (-1, 21, 4))


@pytest.mark.slow  # it writes a map of full size
def test_a_burst_and_a_crop_of_one_lie_within_200_m_of_the_annotated_grid(real_data, tmp_path):
    folder = real_data / "scenes/sentinel1_iw"
    annotation = shutil.copy(next(folder.glob("*.xml")), tmp_path)
    grid, root = annotated_grid(annotation), ElementTree.parse(annotation)
    size = [int(root.findtext(f".//numberOf{name}")) for name in ("Lines", "Samples")]
    swath = fill(annotation[:-3] + "tiff", *size, speckle(900, 900), dtype="complex_int16")
    (burst,) = open_scenes(swath, ReadOptions(part="IW3-burst3"))
    # The next burst starts before this one ends.
    times = [np.datetime64(entry.findtext("azimuthTime")) for entry in root.iter("burst")]
    line = np.timedelta64(round(1e9 * float(root.findtext(".//azimuthTimeInterval"))), "ns")
    for share in (0, 0.5, 1):
        _, cols, lon, lat = (grid[2] + share * (grid[3] - grid[2])).T
        rows = np.full(21, share * ((times[3] - times[2]) / line))
        assert misplacements_m(burst, tmp_path, rows, cols, lon, lat).max() < 200

    (crop,) = open_scenes(next(folder.glob("*.tiff")), ReadOptions(crop_origin=(9799, 10999)))
    rows, cols = np.array([0, 300, 600]), np.array([1000, 500, 0]) // 2
    shares = (rows + 9799 - grid[6, 0, 0]) / ((times[7] - times[6]) / line)
    lines = [(grid[6] + share * (grid[7] - grid[6])).T for share in shares]
    lon, lat = (
        [np.interp(c + 10999, on[1], on[i]) for c, on in zip(cols, lines, strict=True)]
        for i in (2, 3)
    )
    assert misplacements_m(crop, tmp_path, rows, cols, np.array(lon), np.array(lat)).max() < 200


@pytest.mark.slow  # it writes a map of full size
def test_a_polar_scene_is_written_with_points_that_a_quadratic_can_follow(aws_grd, tmp_path):
    """In longitude and latitude, GDAL's fit to this scene at 79° N is off by over 4 km."""
    (scene,) = open_scenes(aws_grd, ReadOptions(polarisations=["HH"]))
    rows, cols, lon, lat = annotated_grid(aws_grd / "annotation/ew-hh.xml").reshape(-1, 4).T
    errors = misplacements_m(scene, tmp_path, rows, cols, lon, lat)
    assert np.median(errors) < 200 and errors.max() < 1200  # the worst is on a mountain


def test_products_state_their_spacing_and_look_direction(real_data):
    (safe,) = real_data.glob("formats/*.SAFE")
    burst = open_scenes(safe, ReadOptions(part="IW1-burst1"))[0]
    assert burst.spacing == pytest.approx((13.9, 4.2), abs=0.1)
    assert burst.slant_range_spacing == pytest.approx(2.33, abs=0.01)
    uavsar = sarforge.read(real_data / "scenes/uavsar/SanAnd_129.h5")
    assert uavsar.look_side == "left" and uavsar.spacing == pytest.approx((6.0, 7.6), abs=0.1)
    chip = sarforge.read(next(real_data.glob("mstar/raw/15_DEG/*/*/HB*")))
    assert chip.near_range == "last" and chip.spacing == pytest.approx((0.209, 0.203), abs=0.001)


def test_a_sidds_look_up_table_is_applied(products, tmp_path):
    content = (products / "sidd/sidd_1.0.0.nitf").read_bytes()
    nitf = jbpy.Jbp().load(io.BytesIO(content))
    (image,) = nitf["ImageSegments"]
    start, header = image["Data"].get_offset(), image["subheader"].get_size()
    # One table of 256 entries, whose first is 9, in place of none.
    table = b"1" + b"00256" + bytes([9, *range(1, 256)])
    at = image["subheader"]["NLUTS00001"].get_offset()
    content = content[:at] + table + content[at + 1 : start] + content[start:]
    content = content.replace(b">MONO8I</PixelType>", b">MONO8LU</PixelType>", 1).replace(
        b">Classy<", b">Class<"
    )
    sizes = b"%012d" % len(content), b"%06d" % (header + len(table) - 1)
    (tmp_path / "a.nitf").write_bytes(
        content[:342] + sizes[0] + content[354:363] + sizes[1] + content[369:]
    )
    assert (sarforge.read(tmp_path / "a.nitf").data == 9).all()


def test_real_tables_of_gain_and_noise_are_read(real_data):
    (path,) = real_data.glob("scenes/alos_palsar/*.h5")  # whose σ⁰ table is all ones
    np.testing.assert_allclose(sarforge.read(path, calibrate=True).data, sarforge.read(path).data)
    (safe,) = real_data.glob("formats/*.SAFE")
    (burst,) = open_scenes(safe, ReadOptions(part="IW1-burst4", calibrate=True, denoise=True))
    floor_db = 10 * np.log10(burst.read(Window(100, 1000, 2, 19_000)).noise)
    assert -30 < floor_db.min() < floor_db.max() < -20  # IW's noise-equivalent σ⁰

"""Geocoded products, SNAP's exports and what lies beside them, written from their descriptions."""

import gzip
import json
import shutil
import struct

import h5py
import numpy as np
import pytest
import rasterio
import scipy.io
import zarr
from PIL import Image, TiffImagePlugin
from rasterio.control import GroundControlPoint
from rasterio.transform import GCPTransformer

import sarforge
from sarforge.errors import ReadError
from sarforge.io import ReadOptions, discover, open_scenes
from sarforge.io.geocoding import for_warping
from support import products
from support.products import power, speckle, write_raster, zip_folder

POWER, PIXELS = power(shape=(2, 24, 17)), speckle(2, 24, 17)
GRID = (30.0, 0.0, 5e5, 0.0, -30.0, 4e6)
UTM = {"crs": "EPSG:32611", "transform": rasterio.Affine(*GRID)}
WKT = rasterio.CRS.from_epsg(32611).to_wkt()
X, Y = 5e5 + 15 + 30 * np.arange(17), 4e6 - 15 - 30 * np.arange(24)
HYP3 = "S1A_IW_20180128T161201_DVP_RTC30_G_g{}uned_FD6A"
OPERA = "OPERA_L2_RTC-S1_T009-019294-IW2_20240123T084748Z_20240123T162136Z_S1A_30_v1.0"
FORMS = {"p": POWER, "a": POWER**0.5, "d": 10 * np.log10(POWER)}


def assert_is_the_power(image, polarisations=("VV", "VH")):
    assert image.polarisations == polarisations
    np.testing.assert_allclose(image.intensity(), POWER, rtol=1e-4)
    assert image.georeference.transform == pytest.approx(GRID)
    assert image.spacing == pytest.approx((30, 30)) and image.range_axis is None


@pytest.mark.parametrize("is_zipped", [False, True])
@pytest.mark.parametrize(
    ("radar", "values", "others"),
    [
        *(
            (
                HYP3.format(form) + "_{}.tif",
                FORMS[form],
                ["ls_map", "inc_map", "dem", "area", "rgb"],
            )
            for form in FORMS
        ),
        (OPERA + "_{}.tif", POWER, ["mask", "BROWSE", "local_incidence_angle"]),
        ("iw-{}.rtc.tiff", POWER, []),
        ("Gamma0_{}.tif", POWER, ["angle", "local_incident_angle"]),
    ],
    ids=["HyP3 power", "HyP3 amplitude", "HyP3 dB", "OPERA", "Planetary Computer", "by its name"],
)
def test_an_rtc_product_is_one_scene_whatever_lies_beside_it(
    tmp_path, radar, values, others, is_zipped
):
    folder, stem = tmp_path / "a", radar.partition("_{")[0]
    for name, layer in zip(("vv", "vh") if "rtc." in radar else ("VV", "VH"), values, strict=True):
        write_raster(folder / radar.format(name), layer[None], **UTM)
    for name in others:
        write_raster(folder / f"{stem}_{name}.tif", np.ones((1, 24, 17), "f4"), **UTM)
    for name in [f"{stem}.png"] * bool(others) + ["preview/icons/logo.png"]:
        write_raster(folder / name, np.ones((1, 8, 8), "u1"), "PNG")
    assert_is_the_power(sarforge.read(zip_folder(folder) if is_zipped else folder))


def test_names_that_merely_hold_a_layers_word_stay_products(tmp_path):
    names = ["area_1_VV.tif", "city_1_VV.tif", "study_area_2.tif", "study_area_VV.tif"]
    for name in names:
        write_raster(tmp_path / name, POWER[:1])
    assert discover(tmp_path).products == tuple(f"{tmp_path}/{name}" for name in names)


def test_operas_tags_outlive_a_new_name_but_not_a_conversion(tmp_path):
    convention = "PROCESSING_INFORMATION_OUTPUT_BACKSCATTER_EXPRESSION_CONVENTION"
    tags = {convention: "linear backscatter intensity", "LAYER_NAME": "RTC-S1 VH Backscatter"}
    image = sarforge.read(write_raster(tmp_path / "a.tif", 100 * POWER[:1], tags=tags))
    assert (image.kind, image.polarisations) == ("intensity", ("VH",))
    assert sarforge.read(write_raster(tmp_path / "a.tif", FORMS["d"][:1], tags=tags)).kind == "db"
    with pytest.raises(ReadError, match="Mask Layer, and no radar image"):
        sarforge.read(
            write_raster(tmp_path / "a.tif", POWER[:1], tags=tags | {"LAYER_NAME": "Mask Layer"})
        )
    with pytest.raises(ReadError, match="no radar image, only: localIncidenceAngle"):
        sarforge.read(write_raster(tmp_path / "a.tif", POWER[:1], names=["localIncidenceAngle"]))


@pytest.mark.parametrize(
    ("crs", "grid", "spacing"),
    [
        ("EPSG:4326", (1e-4, 0, 10, 0, -1e-4, 60), (11.12, 5.56)),
        ("EPSG:3857", (20, 0, 0, 0, -20, 8399738), (10, 10)),
        ("EPSG:2227", (10, 0, 6e6, 0, -10, 2e6), (3.048, 3.048)),
        ("EPSG:32611", (3, 4, 5e5, 4, -3, 4e6), (5, 5)),
    ],
    ids=["degrees", "web Mercator at 60° N", "feet", "rotated"],
)
def test_a_map_grid_gives_the_spacing_on_the_ground(tmp_path, crs, grid, spacing):
    path = write_raster(tmp_path / "a.tif", POWER, crs=crs, transform=rasterio.Affine(*grid))
    assert sarforge.read(path).spacing == pytest.approx(spacing, rel=1e-3)


@pytest.mark.parametrize("is_by_column", [False, True])
def test_control_points_on_two_lines_get_a_third(tmp_path, is_by_column):
    places = [(a, b)[:: -1 if is_by_column else 1] for a in (0, 16) for b in range(0, 17, 2)]
    gcps = [GroundControlPoint(r, c, 179.9 + c / 100, 47 - r / 100) for r, c in places]
    place = sarforge.read(
        write_raster(tmp_path / "a.tif", POWER, gcps=gcps, crs="EPSG:4326")
    ).georeference
    fit = GCPTransformer([GroundControlPoint(*point) for point in for_warping(place).gcps])
    assert fit.xy(5, 11, offset="ul") == pytest.approx((180.01, 46.95), abs=1e-5)


def test_a_world_file_places_a_picture(tmp_path):
    Image.fromarray(np.ones((24, 17), "u1")).save(tmp_path / "a.png")
    (tmp_path / "a.pgw").write_text("30\n0\n0\n-30\n500015\n3999985\n")
    (tmp_path / "a.prj").write_text(WKT)
    image = sarforge.read(tmp_path / "a.png")
    assert image.georeference.transform == GRID and image.spacing == (30, 30)


def _grid(group, x="xCoordinates", y="yCoordinates"):
    group[x], group[y], group["projection"] = X, Y, 32611
    return group


def test_nisar_gcov_is_the_power_on_its_diagonal(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["science/LSAR/identification/missionId"] = "10"
        group = _grid(file.create_group("science/LSAR/GCOV/grids/frequencyA"))
        group["HHHH"], group["HVHV"], group["HHHV"] = *POWER, PIXELS[0]
        group["numberOfLooks"] = group["mask"] = np.ones((24, 17), "u1")
    image = sarforge.read(path, calibrate=True)
    assert_is_the_power(image, ("HH", "HV"))
    assert image.sensor == "nisar-gcov" and "γ⁰" in image.notes[-1]
    with h5py.File(path, "r+") as file:
        file["science/LSAR/GCOV/grids/frequencyA/mask"][:2, 0] = 0, 255
    assert (~sarforge.read(path).valid).sum() == 2
    with h5py.File(path, "r+") as file:
        file.move("science/LSAR/GCOV", "science/LSAR/GUNW")
    with pytest.raises(ReadError, match="is a NISAR GUNW product"):
        sarforge.read(path)


@pytest.mark.parametrize(
    ("image", "table", "axes"),
    [
        (
            "science/LSAR/GSLC/grids/frequencyA",
            "science/LSAR/GSLC/metadata/calibrationInformation/geometry/sigma0",
            ("xCoordinates", "yCoordinates"),
        ),
        (
            "data",
            "metadata/calibration_information/sigma_naught",
            ("x_coordinates", "y_coordinates"),
        ),
    ],
    ids=["NISAR GSLC", "OPERA CSLC"],
)
def test_a_geocoded_slc_has_its_place_and_calibration(tmp_path, image, table, axes):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        group = _grid(file.create_group(image), *axes)
        group["VV"], group["flattening_phase"] = PIXELS[0], POWER[0]
        file[table] = [[100.0, 116], [146, 162]]
        file[table].parent.update(zip(axes, (X[[0, -1]], Y[[0, -1]]), strict=True))
    read = sarforge.read(path, calibrate=True)
    assert (read.kind, read.polarisations, read.georeference.transform) == (
        "complex",
        ("VV",),
        GRID,
    )
    rows, cols = np.mgrid[:24, :17]
    np.testing.assert_allclose(read.data[0], PIXELS[0] / (100 + 2 * rows + cols), rtol=1e-5)


@pytest.mark.parametrize("exponent", [1, 0.5])
def test_iceyes_amplitude_and_phase_are_one_complex_image_with_range_down(tmp_path, exponent):
    steps = np.array([0.01, 2 * np.pi / 65535])
    stored = np.stack(
        [(np.abs(PIXELS[0]) / steps[0]) ** exponent, (np.angle(PIXELS[0]) + np.pi) / steps[1]]
    )
    properties = {
        "sar:polarizations": ["VV"],
        "sar:pixel_spacing_range": 0.5,
        "sar:pixel_spacing_azimuth": 0.2,
        "view:incidence_angle": 30,
        "iceye:calibration_factor": 0.08,
        "iceye:amplitude_mapping": {
            "function": "power",
            "parameters": {"scale": 1, "exponent": exponent},
        },
    }
    tags = {"ICEYE_PROPERTIES": json.dumps(properties)}
    path = write_raster(
        tmp_path / "a.tif", stored.round().astype("u2"), tags=tags, scales=list(steps), **UTM
    )
    with rasterio.open(path, "r+") as raster:
        raster.offsets = 0, -np.pi
        raster.update_tags(1, NAME="AMPLITUDE"), raster.update_tags(2, NAME="PHASE")
    image = sarforge.read(path, calibrate=True).oriented()
    assert image.polarisations == ("VV",) and image.spacing == pytest.approx((0.2, 1))
    np.testing.assert_allclose(
        image.data[0], 0.2 * PIXELS[0].T, rtol=0.05 if exponent < 1 else 1e-3
    )


def _dimap_xml(bands, extra=""):
    files = infos = ""
    for index, (name, (unit, values)) in enumerate(bands.items()):
        number = f"<BAND_INDEX>{index}</BAND_INDEX>"
        if values is not None:
            files += f'<Data_File><DATA_FILE_PATH href="a.data/{name}.hdr"/>{number}</Data_File>'
        infos += (
            f"<Spectral_Band_Info>{number}<BAND_NAME>{name}</BAND_NAME><PHYSICAL_UNIT>{unit}"
            f"</PHYSICAL_UNIT><VIRTUAL_BAND>{values is None}</VIRTUAL_BAND></Spectral_Band_Info>"
        )
    return (
        "<Dimap_Document><METADATA_PROFILE>BEAM-DATAMODEL-V1</METADATA_PROFILE><Raster_Dimensions>"
        f"<NCOLS>17</NCOLS><NROWS>24</NROWS></Raster_Dimensions><Data_Access>{files}</Data_Access>"
        f"<Image_Interpretation>{infos}</Image_Interpretation>{extra}</Dimap_Document>"
    )


def _iq_bands(*suffixes):
    bands = {}
    for suffix in suffixes:
        for name, layer in zip(("VH", "VV"), PIXELS[::-1], strict=True):
            name = suffix.format(name)
            bands |= {f"i_{name}": ("real", layer.real), f"q_{name}": ("imaginary", layer.imag)}
            bands[f"Intensity_{name}"] = ("intensity", None)
    return bands


def _write_dimap(folder, bands, extra=""):
    for name, (_, values) in bands.items():
        if values is not None:
            write_raster(folder / f"a.data/{name}.img", values[None], "ENVI")
    (folder / "a.dim").write_text(_dimap_xml(bands, extra))
    return folder / "a.dim"


def test_snaps_i_and_q_are_joined_with_or_without_their_dim(tmp_path):
    grids = listed = ""
    for index, (name, values) in enumerate(
        {"latitude": [[47, 47], [46, 46]], "longitude": [[11, 12]] * 2}.items()
    ):
        stem = f"a.data/tie_point_grids/{name}"
        write_raster(tmp_path / f"{stem}.img", np.float32([values]), "ENVI")
        number = f"<TIE_POINT_GRID_INDEX>{index}</TIE_POINT_GRID_INDEX>"
        listed += (
            f'<Tie_Point_Grid_File><TIE_POINT_GRID_FILE_PATH href="{stem}.hdr"/>'
            f"{number}</Tie_Point_Grid_File>"
        )
        grids += (
            f"<Tie_Point_Grid_Info>{number}<TIE_POINT_GRID_NAME>{name}</TIE_POINT_GRID_NAME>"
            "<OFFSET_X>0.5</OFFSET_X><OFFSET_Y>0.5</OFFSET_Y><STEP_X>16</STEP_X><STEP_Y>23</STEP_Y>"
            "</Tie_Point_Grid_Info>"
        )
    extra = f"<Data_Access>{listed}</Data_Access><Tie_Point_Grids>{grids}</Tie_Point_Grids>"
    path = _write_dimap(tmp_path, _iq_bands("IW1_{}") | {"elevation": ("meters", POWER[0])}, extra)
    image = sarforge.read(tmp_path)
    assert image.polarisations == ("VV", "VH") and image.georeference.gcps[-1] == (
        23.5,
        16.5,
        12,
        46,
        0,
    )
    np.testing.assert_array_equal(image.data, PIXELS)
    np.testing.assert_array_equal(sarforge.read(tmp_path / "a.data/q_IW1_VH.img").data, PIXELS[1:])
    path.unlink()
    np.testing.assert_array_equal(sarforge.read(tmp_path).data, PIXELS)


def test_a_snap_stack_has_a_scene_for_each_date(tmp_path):
    path = _write_dimap(tmp_path, _iq_bands("{}_mst_01Jan2020", "{}_slv1_13Jan2020"))
    assert [(s.part, s.shape[0]) for s in open_scenes(path)] == [("01Jan2020", 2), ("13Jan2020", 2)]


def test_snaps_geotiff_names_its_bands_in_a_private_tag(tmp_path):
    tags = TiffImagePlugin.ImageFileDirectory_v2()
    tags[65000] = _dimap_xml({"Intensity_VH": ("intensity", POWER), "Sigma0_VH_db": ("dB", None)})
    Image.fromarray(1e4 * POWER[0]).save(tmp_path / "a.tif", tiffinfo=tags)
    image = sarforge.read(tmp_path / "a.tif")
    assert (image.kind, image.polarisations) == ("intensity", ("VH",))


@pytest.mark.parametrize("version", [1, 2])
def test_classic_netcdf_has_a_scene_for_each_time(tmp_path, version):
    with scipy.io.netcdf_file(path := tmp_path / "a.nc", "w", version=version) as file:
        for name, size in {"time": None, "y": 24, "x": 17}.items():
            file.createDimension(name, size)
        file.createVariable("x", "d", ("x",))[:], file.createVariable("y", "d", ("y",))[:] = X, Y
        file.createDimension("one", 1)
        file.createVariable("crs", "i", ("one",)).crs_wkt = WKT
        for name, layer in zip(("VH", "VV"), POWER[::-1], strict=True):
            variable = file.createVariable(f"Sigma0_{name}", "f", ("time", "y", "x"))
            variable[:] = np.stack([2 * layer, layer])
    assert len(open_scenes(path)) == 2
    assert_is_the_power(sarforge.read(path, part="time1"))


def test_netcdfs_unsigned_and_packed_values_are_decoded(tmp_path):
    stored = np.full((24, 17), 40_000, "u2")
    stored[0, 0] = 65_535
    with scipy.io.netcdf_file(path := tmp_path / "a.nc", "w") as file:
        file.createDimension("y", 24), file.createDimension("x", 17)
        variable = file.createVariable("Amplitude_VV", "h", ("y", "x"))
        variable[:], variable.scale_factor = stored.view("i2"), 0.5
        variable._Unsigned, variable._FillValue = "true", -1
    image = sarforge.read(path)
    assert image.data[0, 1, 1] == 20_000 and (~image.valid).sum() == 1


def _znap(folder):
    group = zarr.open_group(folder, mode="w", zarr_format=2)
    group.attrs["geocoding"] = {"WKT": WKT, "IMAGE_TO_MODEL_TRANSFORM": [30, 0, 0, -30, 5e5, 4e6]}
    for name, layer in zip(
        ("Sigma0_VV", "Sigma0_VH", "elevation"), [*POWER, POWER[0]], strict=True
    ):
        attributes = {"_ARRAY_DIMENSIONS": ["y", "x"], "no_data_value_used": True}
        group.create_array(name, data=layer, chunks=(10, 10), attributes=attributes)
    virtual = {"virtual_band_expression": "1"}
    group.create_array("Gamma0_VV", shape=(24, 17), dtype="f4", attributes=virtual)
    entries = {"MISSION": ("ascii", "SENTINEL-1A"), "is_terrain_corrected": ("int8", "AQ==")}
    attributes = [{"name": k, "data": {"type": t, "elems": v}} for k, (t, v) in entries.items()]
    group.create_group("SNAP")
    metadata = [{"name": "Abstracted_Metadata", "attributes": attributes}]
    (folder / "SNAP/product_metadata.json").write_text(json.dumps(metadata))
    return folder


def test_snaps_zarr_is_read_as_a_folder_or_a_zip(tmp_path):
    folder = _znap(tmp_path / "a.znap")
    assert discover(tmp_path).products == (str(folder),)
    for path in (folder, zip_folder(folder), shutil.make_archive(tmp_path / "flat", "zip", folder)):
        assert_is_the_power(image := sarforge.read(path))
        assert image.sensor == "sentinel-1-snap"
    (folder / "Sigma0_VH/1.0").write_bytes(b"damaged")
    with pytest.raises(ReadError, match=r"a\.znap.*damaged"):
        sarforge.read(folder)


def test_xarrays_zarr_may_hold_the_polarisations_along_an_axis(tmp_path):
    group = zarr.open_group(tmp_path / "a.zarr", mode="w")
    group.create_array(
        "backscatter",
        data=POWER,
        dimension_names=["pol", "y", "x"],
        shards=(2, 24, 20),
        chunks=(1, 12, 10),
    )
    group.create_array("pol", shape=(2,), dtype=str)[:] = np.array(["vv", "vh"])
    group.create_array("x", data=X), group.create_array("y", data=Y)
    group.create_array("spatial_ref", shape=(), dtype="i8", attributes={"crs_wkt": WKT})
    assert_is_the_power(sarforge.read(tmp_path / "a.zarr"))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"compressor": {"id": "pickle"}}, "codec pickle"),
        ({"chunks": [10**5, 10**5]}, "limit of 512 MiB"),
        ({"shape": [900_000, 900_000]}, "limit of 10,000 to 1"),
    ],
)
def test_a_zarr_store_cannot_run_code_or_claim_any_size(tmp_path, change, cause):
    index = _znap(tmp_path / "a.znap") / "Sigma0_VV/.zarray"
    index.write_text(json.dumps(json.loads(index.read_text()) | change))
    with pytest.raises(ReadError, match=cause):
        open_scenes(tmp_path / "a.znap")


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


def test_iceyes_grd_takes_its_metadata_from_the_item_beside_it(tmp_path):
    stored = np.abs(PIXELS[:1]).astype("u2")
    stored[0, 0] = 0
    path = write_raster(tmp_path / "ICEYE_X9_GRD.tif", stored, scales=[0.5])
    properties = {"iceye:calibration_factor": 0.04, "sar:polarizations": ["VV"]}
    path.with_suffix(".json").write_text(json.dumps({"properties": properties}))
    image = sarforge.read(path, calibrate=True)
    assert (image.kind, image.polarisations) == ("amplitude", ("VV",)) and not image.valid[0].any()
    np.testing.assert_allclose(image.data, 0.1 * stored, rtol=1e-6)

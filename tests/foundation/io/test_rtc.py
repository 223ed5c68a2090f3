"""Terrain-corrected GeoTIFFs, the layers that lie beside them, and their place on the ground."""

import numpy as np
import pytest
import rasterio
from PIL import Image
from rasterio.control import GroundControlPoint
from rasterio.transform import GCPTransformer

import sarforge
from sarforge.errors import ReadError
from sarforge.io import discover
from sarforge.io.geocoding import for_warping
from support.geocoded import GRID, POWER, UTM, WKT, assert_is_the_power
from support.products import write_raster, zip_folder

HYP3 = "S1A_IW_20180128T161201_DVP_RTC30_G_g{}uned_FD6A"
OPERA = "OPERA_L2_RTC-S1_T009-019294-IW2_20240123T084748Z_20240123T162136Z_S1A_30_v1.0"
FORMS = {"p": POWER, "a": POWER**0.5, "d": 10 * np.log10(POWER)}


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

"""Polygons and points label the pixels that they lie on, however they were saved."""

import json
import sqlite3
import zipfile
from contextlib import closing

import numpy as np
import pyogrio.raw
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from rasterio.crs import CRS
from rasterio.warp import transform

from sarforge.errors import SarforgeError
from sarforge.io.image import Georeference, Window
from sarforge.io.labels import VectorOptions, open_label, pair_labels, survey_masks
from support.shapes import EAST, NORTH, UTM, on_ground, write_geojson

SHAPE = (40, 60)
PLACE = Georeference(CRS.from_epsg(UTM).to_wkt(), (10, 0, EAST, 0, -10, NORTH))
LAKE = shapely.box(5, 5, 35, 30).difference(shapely.box(8, 8, 12, 12))
FIELDS = shapely.MultiPolygon([shapely.box(20, 15, 25, 20), shapely.box(50, 30, 90, 70)])
DRAWN = [(FIELDS, "forêt"), (LAKE, "water"), (shapely.box(40.6, 2.6, 40.9, 2.9), "Water")]


def expected_mask():
    """The smaller of two shapes is on top, and one under a pixel in size still has its pixel."""
    mask = np.full(SHAPE, 255)
    mask[5:30, 5:35] = mask[2, 40] = 1
    mask[8:12, 8:12] = 255
    mask[15:20, 20:25] = mask[30:, 50:] = 0
    return mask


def write_with_gdal(path, drawn, epsg, column="class", **options):
    shapes, values = zip(*drawn, strict=True)
    wkb = shapely.to_wkb([on_ground(shape, epsg) for shape in shapes])
    columns = [np.arange(len(wkb)), np.array(values, object)]
    options |= {"geometry_type": "Unknown", "crs": f"EPSG:{epsg}"}
    pyogrio.raw.write(path, wkb, columns, ["id", column], **options)
    return path


def zipped(shp):
    with zipfile.ZipFile(shp.with_suffix(".zip"), "w", zipfile.ZIP_DEFLATED) as archive:
        for suffix in (".shp", ".shx", ".dbf", ".prj", ".cpg"):
            archive.write(shp.with_suffix(suffix), f"export/LAKES{suffix.upper()}")
        archive.writestr("__MACOSX/export/._LAKES.SHP", "junk")
    return shp.with_suffix(".zip")


def mask_of(path, place=PLACE, classes=(), nodata=(), **options):
    vectors = VectorOptions(**options)
    legend = survey_masks([path], classes, nodata, vectors=vectors)
    return legend.names, open_label(path, SHAPE, place, vectors).mask(legend)


WRITERS = {
    "geojson": lambda folder: write_geojson(folder / "a.geojson", DRAWN),
    "utm geojson": lambda folder: write_geojson(folder / "a.json", DRAWN, UTM, encoding="utf-16"),
    "geopackage": lambda folder: write_with_gdal(folder / "a.gpkg", DRAWN, 3857),
    "shapefile": lambda folder: write_with_gdal(folder / "a.shp", DRAWN, 32651, encoding="cp1252"),
    "zip": lambda folder: zipped(write_with_gdal(folder / "a.shp", DRAWN, 4326, "LandCover")),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_every_format_and_crs_gives_the_same_mask(tmp_path, kind):
    names, mask = mask_of(WRITERS[kind](tmp_path))
    assert names == ("forêt", "Water")
    np.testing.assert_array_equal(mask, expected_mask())


@given(st.integers(0, 39), st.integers(0, 59), st.integers(1, 40), st.integers(1, 60))
def test_a_window_is_that_part_of_the_whole(tmp_path_factory, row, col, rows, cols):
    path = write_geojson(tmp_path_factory.getbasetemp() / "windows.geojson", DRAWN)
    window = Window(row, col, min(rows, 40 - row), min(cols, 60 - col))
    found = open_label(path, SHAPE, PLACE).mask(survey_masks([path]), window)
    np.testing.assert_array_equal(found, expected_mask()[window.slices])


def test_control_points_place_shapes_too_even_across_the_date_line(tmp_path):
    def lon_lat(cols, rows):
        return 179.97 + 1e-3 * cols + 2e-4 * rows, 60 + 1e-4 * cols - 5e-4 * rows

    gcps = [(r, c, *lon_lat(c, r), 0) for r in (0, 20, 40) for c in (0, 30, 60)]
    drawn = []
    for col, name in ((10.5, "west"), (50.5, "east")):
        lon, lat = lon_lat(col, 7.5)
        drawn.append((shapely.Point((lon + 180) % 360 - 180, lat), name))
    path = write_geojson(tmp_path / "a.geojson", drawn, epsg=None)
    names, mask = mask_of(path, Georeference(CRS.from_epsg(4326).to_wkt(), gcps=tuple(gcps)))
    assert {names[mask[at]]: at for at in zip(*np.nonzero(mask < 255), strict=True)} == {
        "west": (7, 10),
        "east": (7, 50),
    }


def test_a_long_edge_follows_its_own_crs(tmp_path):
    """A parallel bends by many pixels over this scene, which is 600 km wide."""
    place = Georeference(PLACE.crs, (10_000, 0, 200_000, 0, -500, 5_005_000))
    path = write_geojson(tmp_path / "a.geojson", [(shapely.box(0, 0, 170, 45.05), 1)], epsg=None)
    rows, cols = np.mgrid[:40, :60].reshape(2, -1) + 0.5
    lat = transform(place.crs, "EPSG:4326", 200_000 + 10_000 * cols, 5_005_000 - 500 * rows)[1]
    south = np.reshape(lat, SHAPE) < 45.05
    assert 0.2 < south.mean() < 0.8 and ((mask_of(path, place)[1] == 0) != south).sum() <= 2


def test_classes_background_and_nodata_choose_names_and_order(tmp_path):
    path, expected = write_geojson(tmp_path / "a.geojson", DRAWN), expected_mask()
    names, mask = mask_of(path, background="other")
    assert names == ("other", "forêt", "Water")
    np.testing.assert_array_equal(mask, (expected + 1) % 256)
    names, mask = mask_of(path, classes=["water=lake"], nodata=["forêt"])
    assert names == ("lake",) and ((mask == 0) == (expected == 1)).all()

    assert not mask_of(write_geojson(tmp_path / "none.geojson", []), background="land")[1].any()

    numbered = write_geojson(tmp_path / "b.geojson", [(LAKE, 7), (FIELDS, None)])
    names, mask = mask_of(numbered, classes=["land", "water"], background="land")
    assert names == ("land", "water") and (mask[0, 0], mask[6, 6], mask[35, 55]) == (0, 1, 255)


def test_shapes_name_the_classes_that_masks_number(tmp_path):
    np.save(tmp_path / "a.npy", np.eye(8, dtype=np.uint8))
    path = write_geojson(tmp_path / "b.geojson", [(LAKE, "Water")])
    legend = survey_masks([tmp_path / "a.npy", path], ["land", "water"])
    assert legend.names == ("land", "water")
    assert open_label(path, SHAPE, PLACE).mask(legend)[6, 6] == 1


def test_layers_without_attributes_are_classes_and_unsaved_edits_count(tmp_path):
    path = tmp_path / "a.gpkg"
    write_with_gdal(path, [(LAKE, None)], UTM, layer="water")
    write_with_gdal(path, [(shapely.Point(1.5, 2.5), None)], 4326, layer="ships")
    names, mask = mask_of(path)
    assert names == ("ships", "water") and np.argwhere(mask == 0).tolist() == [[2, 1]]
    with closing(sqlite3.connect(path, isolation_level=None)) as qgis:
        qgis.executescript("PRAGMA journal_mode=WAL; DELETE FROM ships")
        assert mask_of(path)[0] == ("1",)


def test_heights_come_from_a_number_or_its_text(tmp_path):
    path = write_geojson(tmp_path / "a.geojson", [(LAKE, 12.5), (FIELDS, "3 m")], column="Height")
    heights = open_label(path, SHAPE, PLACE, for_heights=True).height()
    assert (heights[6, 6], heights[35, 55]) == (12.5, 3) and np.isnan(heights[0, 0])
    assert open_label(path, SHAPE, PLACE, VectorOptions(None, "0"), True).height()[0, 0] == 0


@pytest.mark.parametrize("sign", [1, -1], ids=["rows", "as QGIS shows them"])
def test_an_image_without_a_georeference_takes_pixel_coordinates(tmp_path, sign):
    drawn = [(shapely.transform(shape, lambda xy: xy * [1, sign]), name) for shape, name in DRAWN]
    path = write_geojson(tmp_path / "a.geojson", drawn, epsg=None)
    np.testing.assert_array_equal(mask_of(path, None)[1], expected_mask())
    with pytest.raises(SarforgeError, match="image has no georeference"):
        mask_of(write_geojson(tmp_path / "b.geojson", DRAWN), None)


def test_a_mask_goes_before_shapes_and_metadata_is_no_label(tmp_path):
    for name in ("a.tif", "a.json", "b.tif", "b_label.png", "b.geojson", "c.tif", "c.gpkg"):
        (tmp_path / name).write_text("{}")
    pairs = pair_labels([str(tmp_path / f"{stem}.tif") for stem in "abc"], tmp_path)
    assert [label.rpartition("/")[2] for label in pairs.values()] == ["b_label.png", "c.gpkg"]


def test_what_cannot_be_labels_is_refused_with_the_cause(tmp_path):
    def refused(path, message, **options):
        with pytest.raises(SarforgeError, match=message) as error:
            mask_of(path, **options)
        assert path.name in str(error.value) or "classes" in options

    path = write_geojson(tmp_path / "a.geojson", DRAWN)
    refused(path, "Did you mean 'class'", attribute="clas")
    refused(path, "'forêt', which is not among", classes=["water"])
    refused(write_geojson(tmp_path / "far.geojson", [(shapely.Point(900, 5), 1)]), "none of its")
    refused(write_geojson(tmp_path / "h.geojson", [(LAKE, 2.5)]), "a name or a whole number")
    record = json.loads(path.read_text())
    record["features"][0]["properties"] = {"name": "a", "kind": "b"}
    for changes, message in (
        ({"crs": {"type": "link", "properties": {"href": "a.prj"}}}, "not an EPSG code"),
        ({"features": record["features"][:1]}, "--attribute. The shapes have: name, kind"),
        ({"type": "Topology"}, "not GeoJSON"),
    ):
        path.write_text(json.dumps(record | changes))
        refused(path, message)

    shp = write_with_gdal(tmp_path / "a.shp", DRAWN, UTM)
    for part in (shp.with_suffix(".dbf"), shp):
        part.write_bytes(part.read_bytes()[:-60])
        refused(shp, "truncated")
    package = write_with_gdal(tmp_path / "a.gpkg", DRAWN, UTM)
    with closing(sqlite3.connect(package)) as database:
        database.execute("CREATE VIEW more AS SELECT * FROM a")
    refused(package, "is a view")

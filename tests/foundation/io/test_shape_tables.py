"""Shapes as they come: in several layers, across 180°, and with classes of any type or name."""

import datetime
import json

import numpy as np
import pyogrio.raw
import pytest
import rasterio
import shapely
from rasterio.crs import CRS
from rasterio.warp import transform

from sarforge.errors import DataError
from sarforge.io.image import Georeference
from sarforge.io.labels import UNLABELLED, VectorOptions, open_label, survey_masks
from support.products import write_raster
from support.shapes import EAST, NORTH, UTM, on_ground, write_geojson

PLACE = Georeference(CRS.from_epsg(UTM).to_wkt(), (10, 0, EAST, 0, -10, NORTH))
BOXES = [shapely.box(10 * index, 0, 10 * index + 8, 8) for index in range(3)]


def drawn(path, place=PLACE, attribute=None):
    """The name of each pixel's class, or None; and the notes."""
    vectors = VectorOptions(attribute)
    legend = survey_masks([path], vectors=vectors)
    label = open_label(path, (40, 40), place, vectors)
    names = np.full(UNLABELLED + 1, None)
    names[: len(legend.names)] = legend.names
    return names[label.mask(legend)], " ".join(label.notes)


def write_layer(path, layer, shapes, values, column="class"):
    wkb = shapely.to_wkb([on_ground(shape, UTM) for shape in shapes])
    options = {"layer": layer, "crs": f"EPSG:{UTM}", "geometry_type": "Polygon"}
    pyogrio.raw.write(path, wkb, [np.array(values)], [column], **options)
    return path


def test_layers_that_disagree_label_nothing_there_and_one_can_be_chosen(tmp_path):
    house, path = shapely.box(22, 2, 24, 4), tmp_path / "a.gpkg"
    write_layer(path, "2019", BOXES, np.array(["water", "forest", "town"], object))
    write_layer(path, "2023", [*BOXES[:2], house], np.array(["field", "forest", "house"], object))
    names, notes = drawn(path)
    assert names[3, [4, 14, 23, 26]].tolist() == [None, "forest", "house", "town"]
    assert "layers 2019, 2023" in notes and "disagree" in notes
    for attribute in ("2023:class", "2023:"):
        names, notes = drawn(path, attribute=attribute)
        assert names[3, [4, 14, 23, 26]].tolist() == ["field", "forest", "house", None]
        assert not notes


def test_a_shape_drawn_twice_with_two_classes_has_neither(tmp_path):
    shapes = zip([*BOXES[:2], *BOXES[:2]], ["water", "forest", "field", "forest"], strict=True)
    names, notes = drawn(write_geojson(tmp_path / "a.geojson", shapes))
    assert names[3, [4, 14]].tolist() == [None, "forest"] and "disagree" in notes


@pytest.mark.parametrize(
    ("column", "values", "names"),
    [
        ("class", [True, False, True], "1 0 1"),
        ("class", ["1.0", 2, 1.0], "1 2 1"),
        ("class", [3_301_010_100, 3_301_010_101, 7], "3301010100 3301010101 7"),
        ("label", [["a"], ["b"], ["a"]], "a b a"),
        ("classification", [{"name": n, "colour": [1, 2, 3]} for n in "aba"], "a b a"),
        ("id", [1, 2, 1], "1 2 1"),
        ("土地利用", ["a", "b", "a"], "a b a"),
    ],
)
def test_a_class_may_have_any_type_and_its_attribute_any_name(tmp_path, column, values, names):
    path = write_geojson(tmp_path / "a.geojson", zip(BOXES, values, strict=True), column=column)
    assert drawn(path)[0][3, [4, 14, 24]].tolist() == names.split()


def test_a_date_or_a_fraction_is_a_class_if_its_attribute_is_named(tmp_path):
    path = write_geojson(tmp_path / "a.geojson", zip(BOXES, [3.1, 3.2, 5], strict=True))
    assert drawn(path, attribute="class")[0][3, [4, 14, 24]].tolist() == ["3.1", "3.2", "5"]
    days = [datetime.date(2024, 1, day) for day in (1, 13, 25)]
    path = write_layer(tmp_path / "a.gpkg", "a", BOXES, np.array(days, "M8[D]"), "flooded")
    assert drawn(path, attribute="flooded")[0][3, [4, 14, 24]].tolist() == list(map(str, days))


def test_what_may_be_a_class_and_is_passed_over_is_named(tmp_path, caplog):
    path = write_geojson(tmp_path / "a.geojson", zip(BOXES, [1, 2, 3], strict=True), column="id")
    assert set(drawn(path)[0].flat) == {"1", None} and "If 'id' holds their classes" in caplog.text
    with pytest.raises(DataError, match=r"several classes \(a, b\)"):
        drawn(write_geojson(path, [(BOXES[0], ["a", "b"])]))


def test_merged_files_may_spell_the_attribute_in_two_ways(tmp_path):
    path = write_geojson(tmp_path / "a.geojson", zip(BOXES, "abc", strict=True))
    path.write_text(path.read_text().replace('"class"', '"Class"', 1))
    assert drawn(path)[0][3, [4, 14, 24]].tolist() == ["a", "b", "c"]


@pytest.mark.parametrize(
    ("column", "values"),
    [("height_ft", [-10, "30,48 m", -999]), ("height", ["-304.8 cm", "100'", None])],
)
def test_the_heights_of_shapes_have_units(tmp_path, column, values):
    path = write_geojson(tmp_path / "a.geojson", zip(BOXES, values, strict=True), column=column)
    heights = open_label(path, (40, 40), PLACE, for_heights=True).height()
    np.testing.assert_allclose(heights[3, [4, 14, 24]], [-3.048, 30.48, np.nan], rtol=1e-6)


def _grid_at_180(epsg):
    """40 × 40 pixels of about 100 m, with the meridian down their middle."""
    (x,), (y,) = transform("EPSG:4326", f"EPSG:{epsg}", [180], [-16.8])
    size = 0.001 if epsg == 4326 else 100
    return Georeference(CRS.from_epsg(epsg).to_wkt(), (size, 0, x - 20 * size, 0, -size, y))


@pytest.mark.parametrize("scene", [32760, 4326, 3857])
@pytest.mark.parametrize("epsg", [4326, 3857])
def test_a_ring_that_jumps_at_180_degrees_is_one_small_shape(tmp_path, scene, epsg):
    place = _grid_at_180(scene)
    x, y = np.reshape(place.transform, (2, 3)) @ [[10, 30, 30, 10, 10], [5, 5, 15, 15, 5], [1] * 5]
    lon, lat = np.array(transform(f"EPSG:{scene}", "EPSG:4326", x, y))
    ring = np.transpose(transform("EPSG:4326", f"EPSG:{epsg}", (lon + 180) % 360 - 180, lat))
    assert ring[0, 0] > 0 > ring[1, 0]
    record = {"type": "Polygon", "coordinates": [ring.tolist()]}
    record["crs"] = {"properties": {"name": f"EPSG:{epsg}"}}
    (path := tmp_path / "a.geojson").write_text(json.dumps(record))
    found = drawn(path, place)[0] == "1"
    assert found[5:15, 10:30].all() and found.sum() == 200


def test_a_box_round_the_world_covers_a_scene_at_180_degrees(tmp_path):
    path = write_geojson(tmp_path / "a.geojson", [(shapely.box(-180, -90, 180, 90), "a")], None)
    assert (drawn(path, _grid_at_180(32760))[0] == "a").all()


@pytest.mark.parametrize(
    ("west", "values"), [(179, [1, 2]), (-181, [1, 2]), (-180, [2] + [1] * 359)]
)
def test_a_mask_in_degrees_labels_both_sides_of_180(tmp_path, west, values):
    grid = {"crs": "EPSG:4326", "transform": rasterio.Affine(1, 0, west, 0, -1, -16)}
    path = write_raster(tmp_path / "a.tif", np.uint8([[values]]), **grid)
    codes = open_label(path, (40, 40), _grid_at_180(32760)).codes()
    assert (codes[:, :19] == 1).all() and (codes[:, 21:] == 2).all()

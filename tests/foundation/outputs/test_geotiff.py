"""Maps are cloud-optimised GeoTIFF files that a GIS shows with their classes."""

from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from rasterio.crs import CRS

from sarforge.data.levels import Level
from sarforge.data.preprocess import scene_of
from sarforge.data.tiling import even_windows
from sarforge.errors import StorageError
from sarforge.io.image import Georeference, SarImage
from sarforge.outputs.geotiff import write_maps

CLASSES = ("forêt & <scrub>", "#00ff00", "open water")
WGS84 = CRS.from_epsg(4326).to_wkt()
CORNERS = tuple((r, c, 10 + c / 1e3, 50 - r / 1e3, 0) for r in (0, 600) for c in (0, 300))


def write(folder, place=None):
    """Every other column is class 2, which an average would make the absent class 1."""
    classes = np.tile([0, 2], (600, 150))
    probabilities = np.eye(3, dtype=np.float32)[classes].transpose(2, 0, 1) * np.float32(0.7) + 0.1
    probabilities[:, :40] = np.nan
    scene = replace(scene_of(SarImage(np.ones((1, 600, 300)))), georeference=place)
    windows = even_windows(classes.shape, 200)
    blocks = ((at, {"probabilities": probabilities[:, *at.slices]}) for at in windows)
    write_maps(str(folder / "a"), scene, blocks, CLASSES, Level(37.5, "training"))
    return probabilities


@pytest.mark.parametrize(
    "place", [Georeference(WGS84, (1e-3, 0, 10, 0, -1e-3, 50)), Georeference(WGS84, gcps=CORNERS)]
)
def test_maps_are_compressed_without_loss_and_keep_their_place_level_and_names(tmp_path, place):
    probabilities = write(tmp_path, place)
    names = ["a.classes.tif", "a.classes.tif.aux.xml", "a.probabilities.tif"]
    assert sorted(path.name for path in tmp_path.iterdir()) == names
    for name in names[::2]:
        with rasterio.open(tmp_path / name) as layer:
            structure = layer.tags(ns="IMAGE_STRUCTURE")
            assert (structure["LAYOUT"], structure["COMPRESSION"]) == ("COG", "DEFLATE")
            assert layer.overviews(1) == [2, 4] and layer.tags()["LEVEL"] == "37.5"
            assert len(layer.gcps[0]) == 4 if place.gcps else layer.transform[:6] == place.transform
    assert (tmp_path / names[2]).stat().st_size < probabilities.nbytes / 20
    with rasterio.open(tmp_path / names[2]) as layer:
        np.testing.assert_array_equal(layer.read(), probabilities)
        assert layer.descriptions == CLASSES
    with rasterio.open(tmp_path / names[0]) as layer:
        assert set(np.unique(layer.read(1, out_shape=(150, 75)))) <= {0, 2, 255}
        colours = layer.colormap(1)
        assert colours[1][:3] == (0, 255, 0) and np.argmax(colours[2][:3]) == 2
    rasterio.shutil.copy(tmp_path / names[0], tmp_path / "as-gdal-sees-it.vrt", "VRT")
    seen = ElementTree.parse(tmp_path / "as-gdal-sees-it.vrt")
    assert tuple(category.text for category in seen.iter("Category")) == CLASSES
    assert tuple(row[1].text for row in seen.iter("Row")) == CLASSES


def test_a_map_that_is_cut_short_is_not_published(tmp_path, monkeypatch):
    copy = rasterio.shutil.copy

    def onto_a_full_disk(source, target, *arguments, **options):
        copy(source, target, *arguments, **options)
        target.write_bytes(target.read_bytes()[:-40])

    monkeypatch.setattr(rasterio.shutil, "copy", onto_a_full_disk)
    with pytest.raises(StorageError, match="cannot be written"):
        write(tmp_path)
    assert not list(tmp_path.iterdir())

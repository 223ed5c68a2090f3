"""Limits sit above what users bring, and a file that is over one is not called damaged."""

import io
import zipfile

import h5py
import numpy as np
import pytest
import shapely
from PIL import Image

import sarforge
from sarforge.core.settings import read_yaml
from sarforge.data.shards.manifest import read_manifest
from sarforge.errors import SarforgeError
from sarforge.io import ReadOptions, open_scenes
from sarforge.io.labels import survey_masks
from sarforge_eval.datasets.chips import ChipOptions, load_chips
from sarforge_eval.datasets.scenes import SceneOptions, read_scenes
from sarforge_platform.ingest import IngestOptions, ingest
from support.products import power, write_raster
from support.shapes import write_geojson, write_scene

CHIPS = np.random.default_rng(0).integers(1, 255, (300, 32, 32), np.uint8)


def write_chips(path, names):
    path.parent.mkdir(exist_ok=True)
    with zipfile.ZipFile(path, "w") as archive:
        for name, chip in zip(names, CHIPS, strict=False):
            Image.fromarray(chip).save(content := io.BytesIO(), "PNG")
            archive.writestr(name, content.getvalue())
    return path


def test_a_zip_of_hundreds_of_chips_is_read_and_a_bad_one_loses_no_other(tmp_path):
    path = write_chips(tmp_path / "ships.zip", [f"Patch/{index:03}.png" for index in range(300)])
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("Patch/bad.png", b"")
    scenes = open_scenes(path)
    np.testing.assert_array_equal([scene.read().data[0] for scene in scenes], CHIPS)
    np.testing.assert_array_equal(sarforge.read(path, part="Patch-287").data[0], CHIPS[287])
    summary = ingest(path, tmp_path / "shards", IngestOptions(local=True))
    (skip,) = summary.skipped
    assert summary.samples == 300 and skip.kind == "failed" and "bad.png" in skip.reason


def test_labelled_chips_need_not_be_unpacked(tmp_path):
    names = [f"set/{s}/{c}/{i}.png" for s in ("test", "train") for c in "ab" for i in range(2)]
    chips = load_chips(ChipOptions(data=str(write_chips(tmp_path / "all.zip", names))))
    assert chips.labels.tolist() == [0, 0, 1, 1] * 2 and chips.train.tolist() == [0, 1, 2, 3]
    np.testing.assert_array_equal([chips.whole[i].data[0] for i in chips.test], CHIPS[:4])
    for name in "ab":
        write_chips(tmp_path / name / "chips.zip", ["1.png", "2.png"])
    (tmp_path / "all.zip").unlink()
    assert load_chips(ChipOptions(data=str(tmp_path))).labels.tolist() == [0, 0, 1, 1]


def test_a_year_of_dates_is_one_stack(tmp_path):
    names = [f"{name}_t{day}" for day in range(1, 62) for name in ("VV", "VH")]
    path = write_raster(tmp_path / "a.tif", power(shape=(122, 8, 8)), names=names)
    assert sarforge.read(path).polarisations == tuple(names)


def _deep_hdf5(path):
    with h5py.File(path, "w") as file:
        file["a/" * 70 + "pixels"] = CHIPS[0]
    open_scenes(path, ReadOptions())


@pytest.mark.parametrize(
    "read",
    [
        open_scenes,
        lambda path: survey_masks([path]),
        lambda path: read_manifest(path.parent),
        read_yaml,
        _deep_hdf5,
    ],
)
def test_a_file_over_a_nesting_limit_is_not_called_damaged(tmp_path, read):
    path, depth = tmp_path / "manifest.json", 600 if read is read_yaml else 20_000
    path.write_text('{"stac_version": "1.0.0", "a": ' + "[" * depth + "]" * depth + "}")
    with pytest.raises(SarforgeError, match=r"manifest\.json: .*nested deeper than the limit"):
        read(path)


def test_a_class_that_ends_with_no_pixel_is_named(tmp_path, caplog):
    scene = write_scene(tmp_path / "a.tif", np.sqrt(power(shape=(1, 64, 64))[0]))
    shapes = [(shapely.box(0, 0, 9, 9), "water"), (shapely.box(100, 0, 109, 9), "ship")]
    labels = write_geojson(tmp_path / "a.geojson", shapes)
    ingest(scene, tmp_path / "shards", IngestOptions(masks=labels, background="land", local=True))
    read_scenes([(str(scene), str(labels))], SceneOptions(data=str(tmp_path)), "mask")
    assert caplog.text.count("No pixel has the class 'ship'.") == 2

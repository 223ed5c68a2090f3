"""No label is lost, moved or renamed on its way into shards and probes."""

import numpy as np
import pytest
import rasterio
from hypothesis import given
from hypothesis import strategies as st
from rasterio.warp import Resampling, calculate_default_transform, reproject

from sarforge.data.tiling import Grid
from sarforge.errors import DataError
from sarforge.io.image import Window
from sarforge_eval.datasets.label_table import read_label_table
from sarforge_eval.datasets.scenes import SceneOptions, load_scenes
from sarforge_platform.ingest import IngestOptions, ingest
from support.rasters import CLASSES, CRS, HEADED, TRANSFORM, coast, trained_on, write_tiff
from support.scenes import samples_of

TRUTH = (np.add.outer(np.arange(96) // 24, np.arange(96) // 32 * 2) % 3).astype(np.uint8)


def ingested(folder, mask, out="set", pixels=None, profile=(), **options):
    pixels = coast(*mask.shape, seed=len(folder.name))[0] if pixels is None else pixels
    write_tiff(folder / "images/a.tif", pixels, ["VV", "VH"])
    write_tiff(folder / "masks/a.tif", mask, **dict(profile))
    options = IngestOptions(local=True, sensor="s1", masks=folder / "masks", **options)
    return ingest(folder / "images", folder.parent / out, options)


@given(st.integers(1, 200), st.integers(1, 200), st.integers(0, 31), st.integers(1, 9))
def test_tiles_cover_every_pixel_and_their_own_parts_cover_it_once(rows, cols, overlap, most):
    grid, counts = Grid.covering(Window(0, 0, rows, cols), 32, overlap), np.zeros((rows, cols))
    for tile in grid:
        assert counts[tile.slices].shape == grid.shape
        counts[tile.slices][grid.own_part(tile)] += 1
    assert (counts == 1).all()
    parts = [Grid.covering(part.area, 32, overlap) for part in grid.split(most)]
    assert sorted(tile for part in parts for tile in part) == list(grid)


@pytest.mark.parametrize("shape", [(224, 224), (129, 300)])
def test_every_label_is_stored_and_counted_once(tmp_path, shape):
    mask = np.random.default_rng(0).integers(3, size=shape, dtype=np.uint8)
    summary, found = ingested(tmp_path / "in", mask), np.full(shape, 255)
    for sample in samples_of(tmp_path / "set"):
        found[sample.row : sample.row + 128, sample.col : sample.col + 128] = sample.mask
    assert np.array_equal(found, mask)
    assert summary.sensors["s1"].class_pixels == tuple(np.bincount(mask.ravel()))


def test_a_tile_of_mostly_nodata_keeps_its_labels_and_those_on_nodata_are_counted(tmp_path, caplog):
    pixels = coast()[0]
    pixels[:, :, 10:] = np.nan
    summary = ingested(tmp_path / "in", TRUTH, pixels=pixels)
    assert sum(summary.sensors["s1"].class_pixels) == 960
    assert "8,256 labelled pixels lie on nodata" in caplog.text


def in_degrees():
    bounds = rasterio.transform.array_bounds(96, 96, TRANSFORM)
    transform, cols, rows = calculate_default_transform(CRS, "EPSG:4326", 400, 400, *bounds)
    mask = np.full((rows, cols), 255, np.uint8)
    places = {"src_transform": TRANSFORM, "src_crs": CRS, "dst_crs": "EPSG:4326"}
    reproject(
        TRUTH,
        mask,
        dst_transform=transform,
        dst_nodata=255,
        resampling=Resampling.nearest,
        **places,
    )
    return mask, {"transform": transform, "crs": "EPSG:4326", "nodata": 255}


def moved(*terms):
    return {"transform": TRANSFORM @ rasterio.Affine(*terms)}


@pytest.mark.parametrize(
    ("mask", "profile", "labelled_from"),
    [
        (TRUTH[::-1], moved(1, 0, 0, 0, -1, 96), 0),
        (np.roll(TRUTH, -20, 1), moved(1, 0, 20, 0, 1, 0), 20),
        (TRUTH[::4, ::4], moved(4, 0, 0, 0, 4, 0), 0),
        (*in_degrees(), 0),
    ],
    ids=["south up", "shifted", "coarser", "another CRS"],
)
def test_a_mask_on_another_grid_is_resampled(tmp_path, mask, profile, labelled_from):
    summary = ingested(tmp_path / "in", mask, pixels=coast()[0], profile=profile)
    expected = np.where(np.arange(96) >= labelled_from, TRUTH, 255)
    assert np.array_equal(samples_of(tmp_path / "set")[0].mask, expected)
    assert any("resampled" in note for note in summary.notes)
    scenes = load_scenes(SceneOptions(data=str(tmp_path / "in")), "mask")
    labels = np.concatenate([r.labels[r.known] for r in (*scenes.train, *scenes.test)])
    assert np.array_equal(np.bincount(labels), np.bincount(expected[expected != 255]))


def test_a_mask_of_another_place_is_refused(tmp_path):
    with pytest.raises(DataError, match=r"masks/a\.tif.*does not overlap"):
        ingested(tmp_path / "in", TRUTH, profile=moved(1, 0, 5000, 0, 1, 0))


def test_a_masks_own_mask_leaves_pixels_unlabelled(tmp_path):
    ingested(tmp_path / "in", TRUTH, profile={"mask": TRUTH != 1})
    assert (samples_of(tmp_path / "set")[0].mask == 255).sum() == (TRUTH == 1).sum()


@pytest.mark.parametrize("later", [(1, 2), (1, 3), (2, 3), (3,)])
def test_classes_keep_their_values_when_later_masks_lack_some(tmp_path, later):
    before = ingested(tmp_path / "a", TRUTH + 1, classes="water,field,forest")
    mask = np.resize(np.array(later, np.uint8), (96, 96))
    after = ingested(tmp_path / "later", mask, classes="Water,Field,Forest")
    added = np.subtract(*(summary.sensors["s1"].class_pixels for summary in (after, before)))
    assert after.classes == ("water", "field", "forest")
    assert added.tolist() == np.bincount(mask.ravel(), minlength=4)[1:].tolist()


def test_later_masks_whose_values_would_change_class_are_refused(tmp_path):
    ingested(tmp_path / "a", TRUTH + 1, classes="water,field,forest")
    with pytest.raises(DataError, match="earlier masks had 1=water"):
        ingested(tmp_path / "later", TRUTH, classes="water,field,forest")


def test_a_head_is_refused_for_other_classes_and_an_absent_class_has_no_score(cli, tmp_path):
    trained_on(HEADED, CLASSES).save(tmp_path / "model")
    write_tiff(tmp_path / "in/images/a.tif", coast()[0], ["VV", "VH"])
    write_tiff(tmp_path / "in/gt/a.tif", coast()[1])
    segment = ["eval", "segment", "--model", tmp_path / "model", "--data", tmp_path / "in"]
    assert (
        "Its own are land, water" in cli(*segment, "--classes", "dry,wet", "--heads", "own").error
    )
    options = ["--heads", "linear", "--controls", "constant", "--fractions", 1, "steps=1", "--json"]
    scores = cli(*segment, "--classes", "land,water,ice", *options).json["results"][-1]
    assert [value is None for value in scores["per_class"]["iou"]] == [False, False, True]


@pytest.mark.parametrize("folder", ["gt", "LabelHand", "building_masks"])
def test_ingest_and_inference_pass_over_the_same_label_folders(cli, tmp_path, folder):
    trained_on(HEADED, CLASSES).save(tmp_path / "model")
    for name in ("images", folder):
        write_tiff(tmp_path / f"in/{name}/a.tif", coast(seed=len(name))[0], ["VV", "VH"])
    for command in (["ingest"], ["embed", "--model", tmp_path / "model"]):
        done = cli(*command, tmp_path / "in", "--out", tmp_path / command[0], "--local", "--json")
        assert done.json["scenes"] == 1 and "named like a label" in done.stderr


@pytest.mark.parametrize(
    ("labels", "is_list"),
    [
        (["water;urban", "water"], True),
        (["a|b", "b|c"], True),
        (["['a', 'b']", "['a']"], True),
        (["water, urban", "urban"], True),
        (["forest, mixed", "forest, dry"], False),
    ],
)
def test_a_list_of_labels_is_not_a_class(tmp_path, labels, is_list):
    for index in range(2):
        (tmp_path / f"{index}.png").touch()
    rows = "".join(f'{index}.png,"{label}"\n' for index, label in enumerate(labels))
    (tmp_path / "t.csv").write_text(f"path,label\n{rows}")
    if is_list:
        with pytest.raises(DataError, match=r"t\.csv.*list of labels"):
            read_label_table(tmp_path / "t.csv")
    else:
        assert [entry.label for entry in read_label_table(tmp_path / "t.csv")] == labels

import numpy as np
import pytest

from sarforge.data.shards.manifest import read_manifest
from sarforge.errors import DataError
from sarforge_platform.ingest import IngestOptions, ingest
from support.scenes import samples_of, save, save_chips, speckle

STRIPES = np.tile(np.arange(64) // 16 % 2, (32, 1))


def run(folder, out, **options):
    options = {"local": True, "tile": 32, "masks": folder / "masks"} | options
    return ingest(folder, out, IngestOptions(**options))


def test_masks_and_heights_are_cut_with_their_scene_and_keep_their_nodata(tmp_path):
    city, pixels = tmp_path / "city", speckle(32, 96)
    pixels[:, :2] = np.nan
    mask, height = np.full((32, 96), 9), np.full((32, 96), -1.0)
    mask[:, :64], height[:, 8:64] = STRIPES, 12.5
    for folder, array in {"images": pixels, "masks": mask, "heights": height}.items():
        save(city / folder / "a.npy", array)
    save(city / "reflectivity" / "a.npy", abs(speckle(32, 96)))
    save(city / "images" / "unlabelled.npy", speckle(32, seed=1))
    labels = {"classes": "ground,building", "mask_nodata": "9", "height_nodata": -1}
    summary = run(city, tmp_path / "set", heights=city / "heights", **labels)

    shards = read_manifest(tmp_path / "set").shards
    assert summary.classes == ("ground", "building")
    assert summary.sensors["city"].class_pixels == (30 * 32, 30 * 32)
    assert sum(s.samples for s in shards if s.layers == ("mask", "height")) == 2
    assert sum(s.samples for s in shards if not s.layers) == 2
    (first,) = (s for s in samples_of(tmp_path / "set") if s.layers and s.col == 0)
    assert (first.mask[:2] == 255).all() and (first.mask[2:] == STRIPES[2:, :32]).all()
    assert np.isnan(first.height[:, :8]).all() and (first.height[2:, 8:] == 12.5).all()


def test_one_mask_serves_the_files_of_all_polarisations(tmp_path):
    for seed, name in enumerate(("a_VV.npy", "a_VH.npy")):
        save(tmp_path / "in" / name, speckle(32, 64, seed=seed))
    save(tmp_path / "in" / "masks" / "a.npy", STRIPES)
    sensor = run(tmp_path / "in", tmp_path / "set").sensors["in"]
    assert (sensor.channels, sensor.class_pixels) == (2, (1024, 1024))


def test_label_folders_are_never_taken_for_scenes(tmp_path, caplog):
    save(tmp_path / "in" / "images" / "a.npy", speckle(32, 64))
    save(tmp_path / "in" / "masks" / "a.npy", STRIPES)
    assert run(tmp_path / "in", tmp_path / "set", masks=None).scenes == 1
    assert "--masks" in caplog.text


def test_a_class_keeps_its_index_across_ingests(tmp_path):
    for seed, name in enumerate("ab"):
        save(tmp_path / name / "images" / "x.npy", speckle(32, 64, seed=seed))
        save(tmp_path / name / "masks" / "x.npy", STRIPES)
    run(tmp_path / "a", tmp_path / "set", classes="land,water")
    with pytest.raises(DataError, match="has the classes land, water"):
        run(tmp_path / "b", tmp_path / "set")
    summary = run(tmp_path / "b", tmp_path / "set", classes="water,ice")
    assert summary.classes == ("land", "water", "ice")
    assert summary.sensors["a"].class_pixels == (1024, 1024, 0)
    assert summary.sensors["b"].class_pixels == (0, 1024, 1024)
    for sample in samples_of(tmp_path / "set"):
        np.testing.assert_array_equal(sample.mask, STRIPES[:, :32] + (sample.sensor == "b"))


def test_a_bad_mask_loses_only_its_own_scene(tmp_path):
    save_chips(tmp_path / "in" / "images", 3)
    save(tmp_path / "in" / "masks" / "000.npy", STRIPES[:, :32])
    save(tmp_path / "in" / "masks" / "001.npy", STRIPES)
    (tmp_path / "in" / "masks" / "002.png").write_bytes(b"\x89PNG\r\n")
    summary = run(tmp_path / "in", tmp_path / "set")
    wrong_size, damaged = (skip.reason for skip in summary.skipped if skip.kind == "failed")
    assert summary.scenes == 1
    assert "001.npy: the label is 32×64" in wrong_size and "002.png: damaged" in damaged


def test_labels_can_be_added_later(tmp_path):
    save_chips(tmp_path / "in" / "images", 2)
    save(tmp_path / "in" / "masks" / "000.npy", STRIPES[:, :32])
    run(tmp_path / "in", tmp_path / "set", masks=None)
    assert [run(tmp_path / "in", tmp_path / "set").samples for _ in range(2)] == [1, 0]
    assert len({sample.id for sample in samples_of(tmp_path / "set")}) == 3


def test_real_mstar_masks_lie_on_targets_and_shadows(real_data, tmp_path):
    raw, masks = (real_data / "mstar" / name for name in ("raw", "raw_masks"))
    options = IngestOptions(masks=masks, classes="clutter,target,shadow", local=True)
    ingest(raw / "15_DEG", tmp_path, options)
    samples = samples_of(tmp_path)
    assert len(samples) == 60 and {s.class_name for s in samples} == {"BMP2", "BTR70", "T72"}
    for sample in samples:
        clutter, target, shadow = (abs(sample.pixels[0, sample.mask == i]).mean() for i in range(3))
        assert shadow < clutter < target

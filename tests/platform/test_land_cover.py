"""From scenes and masks to a land-cover GeoTIFF, by the commands in docs/segmentation.md."""

import shutil
import subprocess
import sys

import numpy as np
import pytest
import rasterio

from sarforge.quadtree.saved import read_refiner
from support.labelled import speckled, write_scenes
from support.models import CONVNET, tiny_model

TRANSFORM = rasterio.Affine(5, 0, 500_000, 0, -5, 4_000_000)
WHU = ["farmland", "city", "village", "water", "forest", "road", "others"]
QUICK = ("--heads", "linear", "--controls", "none", "--fractions", 1, "steps=2", "quadtree.trees=4")


def write_tiff(path, bands):
    path.parent.mkdir(parents=True, exist_ok=True)
    count, rows, cols = bands.shape
    placement = {"crs": "EPSG:32631", "transform": TRANSFORM, "dtype": bands.dtype}
    with rasterio.open(path, "w", "GTiff", cols, rows, count, **placement) as file:
        file.write(bands)


def write_fields(root, dates=1, count=3, gain=1):
    """Water, at mask value 255, is 13 dB darker than land on the last date."""
    rng = np.random.default_rng(0)
    is_water = np.add.outer(np.arange(70), np.arange(90)) // 40 % 2
    power = np.ones((dates, *is_water.shape))
    power[-1] -= 0.95 * is_water
    for index in range(count):
        write_tiff(root / f"images/{index}.tif", gain * np.abs(speckled(power, rng)))
        write_tiff(root / f"masks/{index}.tif", 255 * is_water[None].astype(np.uint8))
    return is_water


def agreement(path, truth):
    with rasterio.open(path) as file:
        assert file.transform == TRANSFORM and file.tags()["CLASS_1"] == "water"
        return (file.read(1) == truth).mean()


@pytest.fixture
def model(tmp_path):
    tiny_model().save(tmp_path / "model")
    return tmp_path / "model"


def fit(cli, model, data, out, *more):
    flags = ("--model", model, "--data", data, "--out", out, "--refine", "quadtree", "--json")
    return cli("eval", "segment", *flags, *QUICK, *more).json


def test_a_frozen_model_and_a_few_masks_give_a_map_of_a_stack(cli, model, tmp_path):
    truth, results = write_fields(tmp_path / "data", dates=5), tmp_path / "results"
    result = fit(cli, model, tmp_path / "data", results, "--classes", "land,water")
    (row,) = (row for row in result["results"] if row["head"] == "quadtree")
    assert min(row["per_class"]["recall"]) > 0.9
    assert {"theta", "psi"} <= result["details"].keys()
    assert cli("report", results).status == 0
    assert "quadtree head" in (results / "report.html").read_text()

    write_fields(tmp_path / "single", count=1)
    write_fields(tmp_path / "louder", dates=5, count=1, gain=1000)
    predict = ("predict", "--model", model, "--out", tmp_path / "maps", "--refine", "quadtree")
    scene, louder = tmp_path / "data/images/2.tif", tmp_path / "louder/images/0.tif"
    assert "--refiner" in cli(*predict, scene).error
    predict += ("--refiner", results)
    assert cli(*predict, scene, "--tile", 32, "--overlap", 32).status == 0
    assert agreement(tmp_path / "maps/2.classes.tif", truth) > 0.9
    assert "number of dates" in cli(*predict, tmp_path / "single/images").error
    assert "+60 dB" in cli(*predict, louder).error
    assert cli(*predict, louder, "--level", 650).status == 0
    assert agreement(tmp_path / "maps/0.classes.tif", truth) > 0.9
    tiny_model(seed=1).save(model)
    assert "another model" in cli(*predict, scene).error


def test_a_dual_polarisation_model_takes_a_stack_of_three_dates(cli, tmp_path):
    tiny_model(CONVNET | {"channels": 2}).save(tmp_path / "model")
    write_fields(tmp_path / "data", dates=6)
    flags = ("--model", tmp_path / "model", "--data", tmp_path / "data", "--refine", "quadtree")
    result = cli("eval", "segment", *flags, *QUICK[2:], "--pixels", "amplitude", "--json").json
    (row,) = result["results"]
    assert row["head"] == "quadtree" and row["accuracy"] > 0.9


@pytest.mark.parametrize("splits", [("train", "validation", "test"), ("train", "test")])
def test_the_test_split_has_no_part_in_the_refiner_unless_refit_is_asked(
    cli, model, tmp_path, splits
):
    def saved(*more):
        folder = fit(cli, model, tmp_path / "data", tmp_path / "out", *more)["folder"]
        return read_refiner(f"{folder}/refiner.safetensors").info

    for seed, split in enumerate(splits):
        write_scenes(tmp_path / "data" / split, count=1, seed=seed)
    before = saved()
    write_scenes(tmp_path / "data/test", count=2, seed=9)
    assert saved() == before
    assert saved("quadtree.refit=true").forests_sha256 != before.forests_sha256


def test_training_gives_a_map_with_and_without_the_quadtree(cli, tmp_path):
    data, shards, run = tmp_path / "data", tmp_path / "shards", tmp_path / "run"
    truth = write_fields(data)
    (data / "masks/1.tif").unlink()
    classes = ("--classes", "land,water")
    flags = ("--masks", data / "masks", *classes, "--tile", 32, "--local", "--out", shards)
    assert cli("ingest", data / "images", *flags).status == 0
    words = ("data.patch=32", "method.network.width=8", "train.steps=30", "cluster.workers=0")
    trained = cli("pretrain", "scene-clustering-cpu", "--data", shards, "--out", run, *words)
    assert trained.status == 0, trained.stderr
    fit(cli, run, data, run / "eval", *classes, "--split", "scene")
    for out, more in ((tmp_path / "plain", ()), (tmp_path / "refined", ("--refine", "quadtree"))):
        assert (
            cli("predict", "--model", run, data / "images/1.tif", "--out", out, *more).status == 0
        )
        assert agreement(out / "1.classes.tif", truth) > 0.85


def write_whu(root, sheets=3):
    """Eight stripes of 8 columns: background, then the seven classes."""
    rng = np.random.default_rng(0)
    labels = np.tile(np.arange(64) // 8 * 10, (1, 64, 1)).astype(np.uint8)
    for name in (f"NH49E00101{index}.tif" for index in range(sheets)):
        write_tiff(root / "lbl" / name, labels)
        write_tiff(root / "sar" / name, rng.integers(1, 256, labels.shape, np.uint8))
        write_tiff(root / "optical" / name, rng.integers(1, 256, (4, 64, 64), np.uint8))
    return root


def test_whu_opt_sar_is_ingested_as_it_is_delivered(cli, tmp_path):
    root = write_whu(tmp_path / "whu")
    summary = cli("ingest", root, "--out", tmp_path / "a", "--tile", 64, "--local", "--json").json
    assert summary["classes"] == WHU and summary["scenes"] == 3
    sensor = summary["sensors"]["gaofen-3"]
    assert sensor["channels"] == 1 and sensor["class_pixels"] == [3 * 64 * 8] * 7
    shutil.copytree(root, tmp_path / "split/train")
    assert "train/" in cli("ingest", tmp_path / "split", "--out", tmp_path / "b", "--local").error


@pytest.mark.parametrize("splits", [("",), ("train", "val", "test")])
def test_whu_opt_sar_is_evaluated_as_it_is_delivered(cli, model, tmp_path, splits):
    for split in splits:
        write_whu(tmp_path / "whu" / split, sheets=3 // len(splits))
    flags = ("--model", model, "--data", tmp_path / "whu", "leave_out=others", "--json")
    result = cli("eval", "segment", *flags, *QUICK[:-1]).json
    assert result["classes"] == WHU and result["details"]["test_pixels"] == 64 * 56


def test_numba_is_imported_only_for_the_quadtree():
    modules = "sarforge_eval.probes.dense.segment, sarforge_platform.cli.infer"
    check = f"import sys, {modules}; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0

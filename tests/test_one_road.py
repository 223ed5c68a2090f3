"""The same pixels give the same answer at every entry point, however they were saved."""

import contextlib
import io
import json

import numpy as np
import onnxruntime
import pyarrow.parquet as pq
import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import sarforge
from sarforge.data.shards.manifest import read_manifest
from sarforge.models.export.onnx_file import export_onnx
from sarforge.quadtree.config import QuadtreeConfig
from sarforge_eval.datasets.scenes import Region
from sarforge_eval.probes.dense.features import dense_features
from sarforge_eval.probes.quadtree.fit import fit_refiner
from sarforge_platform.cli.main import build_app
from sarforge_platform.recipe import load_recipe
from sarforge_platform.train.job import Job
from support.rasters import CLASSES, HEADED, LEVEL, coast, read_tiff, trained_on, write_tiff

SIDE, NAMES = 96, ("VV", "VH")
REACH = 14
"""Pixels beyond which the test's network cannot see."""


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder, model = tmp_path_factory.mktemp("model"), trained_on(HEADED, CLASSES)
    model.save(folder)
    outputs = ["embedding", "features", "probabilities"]
    export_onnx(model, folder / "m.onnx", (SIDE, SIDE), outputs=outputs)
    pixels, water = coast()
    image = sarforge.SarImage(pixels, polarisations=NAMES)
    config = QuadtreeConfig(theta=0.8, psi=0.8, trees=4, samples=200)
    refiner = fit_refiner(model, [Region(image, water, image)], CLASSES, LEVEL, config)
    return folder, model, refiner, onnxruntime.InferenceSession(folder / "m.onnx")


def command(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        build_app()([*map(str, arguments), "--json"], standalone_mode=False)
    return json.loads(printed.getvalue())


def saved(path, pixels, valid, marking, swap):
    fill = {"nan": np.nan, "zeros": 0, "value": -9999, "mask": 12345}[marking]
    order = slice(None, None, -1 if swap else 1)
    declared = {"value": {"nodata": fill}, "mask": {"mask": valid}}.get(marking, {})
    return write_tiff(
        path, np.where(valid, pixels, np.float32(fill))[order], NAMES[order], **declared
    )


def assert_close(found, expected, tolerance=1e-4):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("marking", ["nan", "zeros", "value", "mask"])
@settings(max_examples=2, phases=[Phase.generate])
@given(st.integers(0, 2**16), st.integers(3, 12), st.sampled_from([1, 2, 3]))
def test_every_entry_point_agrees(fitted, tmp_path_factory, marking, seed, border, slant):
    (folder, model, refiner, session), tmp = fitted, tmp_path_factory.mktemp("case")
    pixels, water = coast(seed=seed)
    valid = np.arange(SIDE) >= border + np.arange(SIDE)[:, None] // (8 * slant)
    plain = sarforge.SarImage(np.where(valid, pixels, np.nan), polarisations=NAMES)
    expected = model.predict(plain, level=LEVEL)["probabilities"]
    vector, maps = model.embed(plain, level=LEVEL), model.features(plain, level=LEVEL)
    assert np.array_equal(np.isfinite(expected[0]), valid) and np.nanstd(expected[0]) > 1e-3

    # The crop holds water alone, so that its own level is 6 dB under its scene's.
    crop, inner = np.s_[..., :48, :64], np.s_[..., : 48 - REACH, : 64 - REACH]
    scene = saved(tmp / "images/a.tif", pixels, valid, marking, swap=True)
    chip = saved(tmp / "chip.tif", pixels[crop], valid[crop], marking, swap=seed % 2)
    image = sarforge.read(scene)

    assert_close(model.predict(image)["probabilities"], expected)
    assert_close(model.predict(sarforge.read(chip))["probabilities"][inner], expected[inner])
    assert_close(model.embed(image), vector)
    assert_close(model.features(image)[0], maps[0])

    for source, part in ((scene, ...), (chip, inner)):
        command("predict", "--model", folder, source, "--out", tmp / "maps", "--local")
        assert_close(read_tiff(tmp / f"maps/{source.stem}.probabilities.tif")[part], expected[part])
    command("embed", "--model", folder, scene, "--out", tmp / "e.parquet", "--local")
    (row,) = pq.read_table(tmp / "e.parquet").to_pylist()
    assert_close(row["embedding"], vector)
    assert (row["level"], row["valid_share"]) == (LEVEL, pytest.approx(valid.mean()))

    raw = np.where(valid, pixels, np.float32(0 if marking == "zeros" else np.nan))
    embedding, finest, _, probabilities = session.run(None, {"pixels": raw[None]})
    assert_close(embedding[0], vector)
    assert_close(finest[0], maps[0])
    assert_close(probabilities[0], expected)

    assert torch.equal(dense_features(model, image, LEVEL), dense_features(model, plain, LEVEL))
    assert_close(refiner.predict(model, image), refiner.predict(model, plain, LEVEL))
    write_tiff(tmp / "masks/a.tif", water)
    own = ["--classes", "1=Water,0=Land", "--heads", "own", "--controls", "none"]
    (scores,) = command("eval", "segment", "--model", folder, "--data", tmp, *own)["results"]
    board = np.add.outer(*[np.arange(SIDE) // 24] * 2) % 2 == 1
    assert np.sum(scores["confusion"]) == (board & valid).sum()
    assert np.sum(scores["confusion"], axis=1)[0] == (board & valid & (water == 1)).sum()

    # Training sees what inference sees. A second scene settles the shard set's order.
    for name in "bc":
        saved(tmp / f"images/{name}.tif", pixels, valid, "nan", swap=False)
    command("ingest", tmp / "images", "--out", tmp / "shards", "--local")
    overrides = [f"data.patch={SIDE}", "train={steps: 1, batch: 3}"]
    job = Job.open(load_recipe("safe-cpu", overrides), tmp / "shards", tmp / "run")
    (sensor,) = read_manifest(tmp / "shards").sensors.values()
    for patch in next(job.batches(2))[0].pixels:
        np.testing.assert_allclose(patch.real, model.levelled(plain, sensor.level), rtol=1e-3)

"""What a model does with a product's scale and its thermal noise."""

import zipfile

import numpy as np
import rasterio

import sarforge
from support.models import tiny_model
from support.products import power, speckle, write_raster, write_safe


def test_thermal_noise_is_taken_off_after_despeckling(cli, tmp_path):
    model = tiny_model({"name": "unet", "width": 3, "levels": 2})
    model.save(tmp_path / "model")
    safe = write_safe(tmp_path / "a.SAFE", speckle(2, 48, 40), bursts=1)
    rows, cols = np.mgrid[:48, :40]
    noise = (400 + 10 * cols) / (100 + rows + 2 * cols) ** 2

    def from_command(*flags):
        out = tmp_path / f"out{len(flags)}"
        run = ("despeckle", "--model", tmp_path / "model", safe, "--out", out, "--local")
        assert cli(*run, "--calibrate", *flags).status == 0
        return sarforge.read(next(out.rglob("*.tif"))).data

    def from_python(**options):
        return model.despeckle(sarforge.read(safe, calibrate=True, **options))

    pairs = (from_command(), from_command("--denoise")), (from_python(), from_python(denoise=True))
    for noisy, clean in pairs:
        assert np.nanmean(noisy > noise) > 0.5
        np.testing.assert_allclose(clean, np.maximum(noisy - noise, noise / 100), rtol=1e-3)


def test_a_model_warns_of_a_scale_far_from_the_one_it_learned(cli, tmp_path, caplog):
    for metres in (10, 40):
        place = {"crs": "EPSG:32611", "transform": rasterio.Affine(metres, 0, 0, 0, -metres, 0)}
        write_raster(tmp_path / f"{metres}.tif", power(shape=(1, 256, 256)), **place)
    run, data = tmp_path / "run", tmp_path / "set"
    assert cli("ingest", tmp_path / "10.tif", "--out", data, "--local").status == 0
    short = ("cluster.workers=0", "train.steps=1", "train.batch=4")
    assert cli("pretrain", "safe-cpu-scenes", "--data", data, "--out", run, *short).status == 0

    def warns(name, *flags):
        out = tmp_path / f"{name}{len(flags)}.parquet"
        done = cli("embed", "--model", run, tmp_path / name, "--out", out, "--local", *flags)
        assert done.status == 0
        return "--spacing 10 " in done.stderr

    assert warns("40.tif") and not warns("10.tif") and not warns("40.tif", "--spacing", 10)
    caplog.clear()
    sarforge.load(run).embed(sarforge.read(tmp_path / "40.tif"))
    assert "Pixels of 40 m are far from the scale the model learned, 10 m" in caplog.text


def test_a_damaged_member_of_an_archive_is_listed_as_failed(cli, tmp_path):
    tiny_model().save(tmp_path / "model")
    chip = write_raster(tmp_path / "chip.tif", power(shape=(1, 32, 32))).read_bytes()
    with zipfile.ZipFile(tmp_path / "chips.zip", "w") as archive:
        archive.writestr("good.tif", chip)
        archive.writestr("cut.tif", chip[:40])
    command = ("embed", "--model", tmp_path / "model", tmp_path / "chips.zip", "--out", tmp_path)
    result = cli(*command, "--json").json
    assert result["scenes"] == 1
    assert [failure["source"].partition("#")[2] for failure in result["failed"]] == ["cut"]

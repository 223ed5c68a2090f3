"""Ingesting providers' products: their scales, their gains, and catalogues of them."""

import json

import numpy as np
import rasterio

from sarforge.data.shards.manifest import read_manifest
from support.products import power, speckle, write_capella, write_raster, write_safe
from support.scenes import samples_of
from support.stac import rtc_item, served, write_catalogue


def mapped(path, metres, seed):
    grid = rasterio.Affine(metres, 0, 5e5, 0, -metres, 4e6)
    return write_raster(path, power(seed=seed), crs="EPSG:32611", transform=grid)


def spacings(out):
    return {name: sensor.spacing for name, sensor in read_manifest(out).sensors.items()}


def test_very_different_resolutions_are_different_sensors_in_every_ingest(cli, tmp_path):
    source, out = tmp_path / "in", tmp_path / "set"
    for seed, metres in enumerate([10, 10, 30, 0.5]):
        mapped(source / f"{seed}.tif", metres, seed)
    assert "in pixel size" in cli("ingest", source, "--out", out, "--local").stderr
    assert spacings(out) == {"in": (10, 10), "in-30m": (30, 30), "in-50cm": (0.5, 0.5)}
    mapped(source / "later.tif", 25, 9)
    assert cli("ingest", source, "--out", out, "--local").status == 0
    assert len(spacings(out)) == 3 and 25 < spacings(out)["in-30m"][0] < 30
    pooled = cli("ingest", source, "--out", tmp_path / "one", "--sensor", "x", "--local")
    assert "pools pixels of 0.5 m" in pooled.stderr


def test_spacing_brings_an_slc_and_a_grd_to_one_scale(cli, tmp_path):
    pixels = speckle(2, 128, 256)
    write_safe(tmp_path / "in/slc.SAFE", pixels, bursts=1)
    write_safe(tmp_path / "in/grd.SAFE", np.abs(pixels).astype("u2") + 1)
    flags = ("--out", tmp_path / "set", "--spacing", 20, "--sensor", "s1", "--local", "--json")
    sensor = cli("ingest", tmp_path / "in", *flags).json["sensors"]["s1"]
    assert (sensor["kind"], sensor["spacing"]) == ("amplitude", [20, 20])
    assert sensor["statistics"]["look_sides"] == {"right": 2}
    assert {sample.pixels.shape for sample in samples_of(tmp_path / "set")} == {
        (2, 64, 64),
        (2, 64, 128),
    }


def test_products_stored_at_different_gains_ask_for_calibration(cli, tmp_path):
    for seed, factor in enumerate([0.5, 5]):
        path = write_capella(tmp_path / f"in/{seed}.tif", speckle(64, 64, seed=seed))
        with rasterio.open(path, "r+") as raster:
            product = json.loads(raster.tags()["TIFFTAG_IMAGEDESCRIPTION"])
            product["collect"]["image"]["scale_factor"] = factor
            raster.update_tags(TIFFTAG_IMAGEDESCRIPTION=json.dumps(product))
    run = ("ingest", tmp_path / "in", "--local", "--out")
    assert "differ 10 times" in cli(*run, tmp_path / "a").stderr
    assert "--calibrate" not in cli(*run, tmp_path / "b", "--calibrate").stderr


def test_a_wildcard_does_not_make_scenes_of_masks_and_angles(cli, tmp_path):
    paths = [mapped(tmp_path / f"a_{name}.tif", 10, 0) for name in ("VV", "inc_map", "dem")]
    result = cli("ingest", *paths, "--out", tmp_path / "set", "--local", "--json").json
    assert [sensor["statistics"]["scenes"] for sensor in result["sensors"].values()] == [1]


def test_a_stac_catalogue_on_a_server_is_ingested_on_ray_by_window(cli, tmp_path, ray_cluster):
    values = {"large": power(shape=(2, 2048, 1536)), "small": power(shape=(2, 256, 256), seed=1)}
    items = [rtc_item(tmp_path, name, pixels) for name, pixels in values.items()]
    write_catalogue(tmp_path, [*items, rtc_item(tmp_path, "cut", values["small"])])
    (tmp_path / "cut/0.tif").write_bytes((tmp_path / "cut/0.tif").read_bytes()[:-999])
    with served(tmp_path) as (url, answers):
        flags = ("--out", tmp_path / "set", "--tile", 256, "--shard-mb", 4, "--json")
        result = cli("ingest", f"{url}/catalog.json", *flags).json
    (failed,) = result["skipped"]
    assert "cut/0.tif: truncated" in failed["reason"]
    assert spacings(tmp_path / "set") == {"sentinel-1-iw-rtc": (10, 10)}
    samples = list(samples_of(tmp_path / "set"))
    assert len(samples) == 8 * 6 + 1
    for sample in samples:
        whole = values["large" if "large" in sample.scene else "small"]
        expected = whole[:, sample.row : sample.row + 256, sample.col : sample.col + 256]
        np.testing.assert_allclose(sample.pixels**2, expected, rtol=5e-3)
    # Several jobs share the large image, and none of them fetches all of it.
    large, jobs = tmp_path / "large/0.tif", len(read_manifest(tmp_path / "set").shards) - 1
    sent = [size for path, size in answers if path == large]
    assert jobs >= 4 and sum(sent) < 0.75 * jobs * large.stat().st_size
    assert max(sent) < large.stat().st_size / 4

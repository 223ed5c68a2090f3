from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
import rasterio
from rasterio.control import GroundControlPoint

import sarforge
from sarforge import storage
from sarforge.data.tiling import Tiling
from sarforge.io.products import find_products
from sarforge.simulate.sensor import SENSORS
from sarforge_platform.predict.products import output_names
from support.models import tiny_model

MULTITASK = {
    "name": "multitask",
    "width": 3,
    "levels": 2,
    "classes": 3,
    "height_head": [4],
    "segmentation_head": [4],
}
VIT = {"name": "vit", "width": 16, "depth": 1, "heads": 2}
TRANSFORM = rasterio.Affine(2, 0, 500_000, 0, -2, 4_000_000)
GCPS = [(0, 0, 2.0, 48.0, 5.0), (0, 50, 2.1, 48.0, 6.0), (40, 0, 2.0, 48.1, 7.0)]
pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


def saved(path, rows=40, cols=50, seed=0, **placement):
    slc = SENSORS["x-spotlight"].observe(np.ones((rows, cols)), np.random.default_rng(seed))
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".npy":
        np.save(path, slc)
    else:
        with rasterio.open(
            path, "w", "GTiff", cols, rows, 1, dtype="complex64", **placement
        ) as file:
            file.write(slc, 1)
    return slc


@pytest.fixture
def model(tmp_path):
    tiny_model(MULTITASK, classes=("ground", "roof", "água")).save(tmp_path / "model")
    return tmp_path / "model"


def test_despeckled_files_keep_their_place_and_read_back_as_intensity(cli, model, tmp_path):
    slc = saved(tmp_path / "in/map.tif", 300, 270, crs="EPSG:32631", transform=TRANSFORM)
    saved(tmp_path / "in/slant.tif", crs="EPSG:4326", gcps=[GroundControlPoint(*p) for p in GCPS])
    out = tmp_path / "out"
    assert (
        cli(
            "despeckle", "--model", model, tmp_path / "in", "--out", out, "--local", "--tile", 96
        ).status
        == 0
    )
    assert sorted(p.name for p in out.iterdir()) == [
        "map.reflectivity.tif",
        "slant.reflectivity.tif",
    ]
    with rasterio.open(out / "map.reflectivity.tif") as file:
        assert (file.crs, file.transform) == ("EPSG:32631", TRANSFORM)
    with rasterio.open(out / "slant.reflectivity.tif") as file:
        points, crs = file.gcps
        assert ([(p.row, p.col, p.x, p.y, p.z) for p in points], crs) == (GCPS, "EPSG:4326")
    image = sarforge.read(out / "map.reflectivity.tif")
    assert image.kind == "intensity"
    np.testing.assert_allclose(
        image.data, sarforge.load(model).despeckle(slc, tiling=Tiling(tile=96)), rtol=1e-4
    )


def test_predict_writes_every_map_with_nodata_and_class_names(cli, model, tmp_path):
    slc = saved(tmp_path / "a.npy")
    slc[:5] = np.nan
    np.save(tmp_path / "a.npy", slc)
    files = cli("predict", "--model", model, tmp_path / "a.npy", "--out", tmp_path, "--json").json[
        "files"
    ]
    maps = {}
    for path in files:
        with rasterio.open(path) as file:
            maps[path.split(".")[-2]] = file.read(masked=True), file.descriptions
    assert set(maps) == {"reflectivity", "probabilities", "classes", "height_m"}
    assert all(
        values.mask[:, :5].all() and not values.mask[:, 5:].any() for values, _ in maps.values()
    )
    probabilities, names = maps["probabilities"]
    assert names == ("ground", "roof", "água")
    np.testing.assert_allclose(probabilities[:, 5:].sum(0), 1, rtol=1e-5)
    np.testing.assert_array_equal(maps["classes"][0][0, 5:], probabilities[:, 5:].argmax(0))
    assert [product.path for product in find_products([tmp_path])[0]] == ["a.npy"]


def test_many_scenes_go_through_ray_to_s3_past_the_bad_ones(cli, model, tmp_path, ray_cluster, s3):
    slcs = {name: saved(tmp_path / f"in/{name}/a.npy", seed=seed) for seed, name in enumerate("xy")}
    (tmp_path / "in/cut.npy").write_bytes((tmp_path / "in/x/a.npy").read_bytes()[:500])
    np.save(tmp_path / "in/grd.npy", np.abs(slcs["x"]))
    result = cli("despeckle", "--model", model, tmp_path / "in", "--out", s3, "--json").json
    assert [Path(failure["source"]).name for failure in result["failed"]] == ["cut.npy", "grd.npy"]
    assert "amplitude-only" in result["failed"][1]["reason"]
    assert list(storage.list_files(s3)) == ["x/a.reflectivity.tif", "y/a.reflectivity.tif"]
    for name, slc in slcs.items():
        found = sarforge.read(f"{s3}/{name}/a.reflectivity.tif").data
        np.testing.assert_allclose(found, sarforge.load(model).despeckle(slc), rtol=1e-4)


def test_output_names_never_collide(tmp_path):
    for name in ("p/a.npy", "p/A.npy", "p/b.npy", "p/b.tif", "q/b.npy", "q/c_HH.npy", "q/c_HV.npy"):
        saved(tmp_path / name, 4, 4)
    sources = [tmp_path / "p", tmp_path / "q"]
    names = output_names([product.uri for product in find_products(sources)[0]], sources)
    assert names == ["p/A.npy", "p/a.npy~2", "p/b.npy", "p/b.tif", "q/b", "q/c_HH-HV"]


def test_embed_gives_a_row_for_a_chip_and_for_each_tile_of_a_scene(cli, tmp_path):
    (vit := tiny_model(VIT, patch=128)).save(tmp_path / "vit")
    chip = saved(tmp_path / "in/chip.npy", 150, 140)
    scene = saved(tmp_path / "in/scene.tif", 128, 300, crs="EPSG:32631", transform=TRANSFORM)
    assert (
        cli(
            "embed",
            "--model",
            tmp_path / "vit",
            tmp_path / "in",
            "--out",
            tmp_path / "out",
            "--local",
        ).status
        == 0
    )
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["embeddings.parquet"]
    table = pq.read_table(tmp_path / "out/embeddings.parquet")
    rows = table.to_pylist()
    places = [(Path(r["source"]).name, r["col"], r["cols"], r["x"]) for r in rows]
    assert places == [
        ("chip.npy", 0, 140, None),
        *(("scene.tif", c, 128, 500_128 + 2 * c) for c in (0, 128, 172)),
    ]
    (level,) = {row["level"] for row in rows}
    np.testing.assert_allclose(rows[0]["embedding"], vit.embed(chip, level), atol=1e-5)
    np.testing.assert_allclose(rows[3]["embedding"], vit.embed(scene[:, 172:], level), atol=1e-4)

    sample = pq.read_table(Path(__file__).parents[2] / "formats/embeddings-v1/embeddings.parquet")
    assert (
        sample.schema.equals(table.select(sample.column_names).schema)
        and len(sample.to_pylist()) == 2
    )
    assert (
        sample.schema.metadata[b"format_version"]
        == table.schema.metadata[b"format_version"]
        == b"1"
    )


def test_mistakes_get_one_message_and_leave_nothing(cli, model, tmp_path):
    tiny_model().save(tmp_path / "encoder")
    np.save(tmp_path / "grd.npy", np.abs(saved(tmp_path / "slc.npy")))
    (tmp_path / "empty").mkdir()

    def error(command, source, *more, model=model, out=tmp_path / "out"):
        return cli(command, "--model", model, tmp_path / source, "--out", out, *more).error

    assert "amplitude-only" in error("despeckle", "grd.npy")
    assert "cannot despeckle" in error("despeckle", "slc.npy", model=tmp_path / "encoder")
    assert "no image" in error("embed", "empty")
    assert "no such file" in error("predict", "absent.npy")
    assert "tile" in error("predict", "slc.npy", "--tile", 4)
    assert "cannot be written" in error("despeckle", "slc.npy", out=tmp_path / "grd.npy")
    assert not (tmp_path / "out").exists()

import numpy as np
import pyarrow.parquet as pq
import pytest

import sarforge
from support.labelled import VIT
from support.models import tiny_model
from support.products import power, write_raster

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


@pytest.fixture
def embed(cli, tmp_path):
    tiny_model(VIT).save(tmp_path / "model")
    (tmp_path / "in").mkdir()
    command = ("embed", "--model", tmp_path / "model", tmp_path / "in", "--out", tmp_path / "out")
    return lambda *flags: cli(*command, "--local", "--level", 1, "--pixels", "amplitude", *flags)


@pytest.mark.parametrize("flags", [(), ("--tile", 32)])
def test_concat_puts_each_dates_vector_in_its_place_and_is_recorded(embed, tmp_path, flags):
    dates = np.random.default_rng(0).uniform(1, 2, (2, 32, 64)).astype(np.float32)
    dates[1] *= 9
    np.save(tmp_path / "in/flooded.npy", dates)
    model, found = sarforge.load(tmp_path / "model"), {}
    for join in ("mean", "concat"):
        assert embed("--join", join, *flags).status == 0
        table = pq.read_table(tmp_path / "out/embeddings.parquet")
        assert table.schema.metadata[b"join"] == join.encode()
        found[join] = table.to_pylist()[0]
    each = [model.embed(date[:, : found["mean"]["cols"]], 1) for date in dates]
    assert np.abs(each[0] - each[1]).max() > 1e-2
    np.testing.assert_allclose(found["concat"]["embedding"], np.concatenate(each), atol=1e-5)
    np.testing.assert_allclose(found["mean"]["embedding"], np.mean(each, 0), atol=1e-5)


def test_concat_orders_polarisations_by_name_and_not_as_stored(embed, tmp_path):
    pixels = power(shape=(2, 32, 32)) * np.float32([1, 9])[:, None, None]
    write_raster(tmp_path / "in/a.tif", pixels, names=("VV", "VH"))
    write_raster(tmp_path / "in/b.tif", pixels[::-1], names=("VH", "VV"))
    assert embed("--join", "concat").status == 0
    first, second = pq.read_table(tmp_path / "out/embeddings.parquet")["embedding"].to_pylist()
    np.testing.assert_allclose(first, second, atol=1e-6)


def test_vectors_of_two_lengths_are_refused_and_so_are_options_that_do_not_apply(
    embed, cli, tmp_path, request
):
    for name, channels in (("one", 1), ("two", 2)):
        np.save(tmp_path / f"in/{name}.npy", power(shape=(channels, 32, 32)))
    message = embed("--join", "concat").error
    assert "one.npy" in message and "two.npy" in message and "same channels" in message
    assert not list(tmp_path.glob("out/*"))
    assert "'mean' or 'concat'" in embed("--join", "sum").error
    adapted = request.config.rootpath / "tests/formats/adapted-v1/dense"
    rest = ("--model", adapted, tmp_path / "in", "--out", tmp_path / "out")
    assert "adapted model" in cli("embed", *rest, "--join", "concat").error
    assert "only to a detector" in cli("predict", *rest, "--threshold", 0.5).error

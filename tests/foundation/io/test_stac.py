"""STAC items, item collections and catalogues, in a folder or on a server of the test's own."""

import json

import numpy as np
import pystac
import pytest

import sarforge
from sarforge import storage
from sarforge.errors import ReadError, SarforgeError
from sarforge.io import discover, open_scenes
from sarforge.io.image import Window
from support.products import power
from support.stac import api, rtc_item, served, write_catalogue

POWER = power(shape=(2, 40, 30))


def edit(path, change):
    document = json.loads(path.read_text())
    change(document)
    path.write_text(json.dumps(document))


@pytest.fixture
def catalogue(tmp_path):
    items = [rtc_item(tmp_path, name, POWER * gain) for name, gain in (("a", 1), ("b", 2))]
    return write_catalogue(tmp_path, items)


def test_each_item_of_a_catalogue_is_one_scene_wherever_it_lies(catalogue, tmp_path, store):
    files = storage.list_files(tmp_path)
    with served(tmp_path) as (url, _):
        found = [discover(root).products for root in (catalogue, tmp_path, f"{url}/catalog.json")]
        for name in files:
            storage.write_bytes(f"{store}/{name}", (tmp_path / name).read_bytes())
        for products in (*found, discover(store).products):
            assert [product[-13:] for product in products] == ["2024/a/a.json", "2024/b/b.json"]
            image = sarforge.read(products[1])
            assert (image.polarisations, image.sensor) == (("VV", "VH"), "sentinel-1-iw-rtc")
            np.testing.assert_array_equal(image.intensity(), np.sqrt(2 * POWER) ** 2)


def test_an_item_collection_names_each_item_and_its_pages_are_followed(tmp_path):
    with served(tmp_path) as (url, _):
        for page, name in enumerate(["S1A 1.0/x", "b"]):
            item = rtc_item(tmp_path, str(page), POWER + page)
            item.id = name
            for asset in item.assets.values():
                asset.href = asset.href.replace(str(tmp_path), url) + "?sig=a/secret"
            links = {"links": [{"rel": "next", "href": "1.json"}]}
            pystac.ItemCollection([item], links).save_object(str(tmp_path / f"{page}.json"))
        scenes = [open_scenes(uri)[0] for uri in discover(f"{url}/0.json?sig=secret").products]
        assert [s.source for s in scenes] == [f"{url}/0.json#/S1A%201.0%2Fx", f"{url}/1.json#/b"]
        np.testing.assert_array_equal(scenes[1].read().data, POWER + 1)
        with pytest.raises(ReadError, match="lists 2 STAC items"):
            sarforge.read(tmp_path / "0.json")


@pytest.mark.parametrize("is_chunked", [False, True])
def test_pages_of_an_api_need_no_size_and_no_ranges(tmp_path, monkeypatch, is_chunked):
    def page_at(query):
        number, count = {"limit=3": (0, 3), "page=1": (1, 1)}[query]
        features = [item | {"id": f"{number}-{index}"} for index in range(count)]
        links = [{"rel": "next", "href": "?page=1"}] * (number == 0)
        return {"type": "FeatureCollection", "features": features, "links": links}

    with served(tmp_path) as (files, _), api(page_at, is_chunked) as url:
        item = rtc_item(tmp_path, "a", POWER).to_dict()
        item = json.loads(json.dumps(item).replace(str(tmp_path), files))
        item["properties"]["description"] = "." * 200_000
        products = discover(f"{url}/search?limit=3").products
        assert [uri.rpartition("/")[2] for uri in products] == ["0-0", "0-1", "0-2", "1-0"]
        for uri in products[2:]:
            np.testing.assert_array_equal(sarforge.read(uri).data, POWER)
        monkeypatch.setattr("sarforge.io.containers.markup.MAX_XML_BYTES", 2**19)
        item["properties"]["description"] = "-" * 200_000
        with pytest.raises(ReadError, match=r"search: its size is over the limit of 0\.5 MiB"):
            discover(f"{url}/search?limit=3")


def test_the_catalogue_says_what_the_files_do_not(tmp_path):
    stored = (1000 * np.log10(POWER)).astype("i2")
    stored[:, 0] = 7
    bands = {"raster:bands": [{"scale": 0.01, "nodata": 7, "unit": "dB"}]}
    image = sarforge.read(write_catalogue(tmp_path, [rtc_item(tmp_path, "a", stored, **bands)]))
    assert image.kind == "db" and not image.valid[0].any()
    np.testing.assert_allclose(image.intensity()[:, 1:], POWER[:, 1:], rtol=3e-3)


def test_a_window_of_a_remote_image_fetches_little_more_than_itself(tmp_path):
    values = np.tile(power(shape=(2, 512, 512)), (1, 5, 5))
    write_catalogue(tmp_path, [rtc_item(tmp_path, "a", values)])
    with served(tmp_path) as (url, answers):
        (scene,) = open_scenes(f"{url}/catalog.json")
        answers.clear()
        data = scene.read(Window(2048, 512, 512, 512)).data
        assert sum(size for _, size in answers) < 1.5 * data.nbytes
    np.testing.assert_array_equal(data, values[:, :512, :512])
    with served(tmp_path, has_ranges=False) as (url, _), pytest.raises(ReadError, match="ranges"):
        sarforge.read(f"{url}/a/0.tif")


def test_a_damaged_part_is_named_and_a_cycle_ends(catalogue, tmp_path):
    links = [{"rel": "child", "href": href} for href in ("../catalog.json", "absent.json")]
    edit(tmp_path / "2024/catalog.json", lambda document: document["links"].extend(links))
    (tmp_path / "a/1.tif").unlink()
    damaged, absent, good = discover(catalogue).products
    assert open_scenes(good)[0].shape == POWER.shape
    for product, cause in ((damaged, r"1\.tif: no such file"), (absent, r"absent\.json: no such")):
        with pytest.raises(SarforgeError, match=cause):
            open_scenes(product)


def test_a_remote_item_cannot_name_a_local_file(catalogue, tmp_path):
    href = (tmp_path / "a/1.tif").as_uri()
    edit(tmp_path / "2024/a/a.json", lambda item: item["assets"]["vv"].update(href=href))
    assert sarforge.read(tmp_path / "2024/a/a.json").data.shape == POWER.shape
    with served(tmp_path) as (url, _), pytest.raises(ReadError, match="must be relative, or a URL"):
        sarforge.read(f"{url}/2024/a/a.json")


def test_a_catalogue_that_is_only_found_in_a_folder_fetches_nothing(catalogue, tmp_path):
    with served(tmp_path) as (url, answers):
        href = f"{url}/a/1.tif"
        edit(tmp_path / "2024/a/a.json", lambda item: item["assets"]["vv"].update(href=href))
        edit(
            catalogue,
            lambda root: root["links"].append({"rel": "child", "href": f"{url}/catalog.json"}),
        )
        found = discover(tmp_path)
    assert not answers and f"{tmp_path}/2024/a/a.json" not in found.products
    assert "name catalog.json itself" in dict(found.skipped)[f"{tmp_path}/2024/a/a.json"]

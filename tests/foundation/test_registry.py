import json
import shutil
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sarforge
from sarforge import storage
from sarforge.errors import ModelError, StorageError
from sarforge.models.publish import publish
from sarforge.models.registry.names import Reference, parse_reference
from sarforge.models.registry.store import Registry
from support.models import tiny_model

IMAGE = np.linspace(1, 9, 256, dtype=np.float32).reshape(16, 16)
SAMPLES = Path(__file__).parents[1] / "formats"


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("SARFORGE_OFFLINE", raising=False)
    monkeypatch.setenv("SARFORGE_REGISTRY", str(tmp_path / "registry"))
    monkeypatch.setenv("SARFORGE_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def registry(store, monkeypatch):
    monkeypatch.setenv("SARFORGE_REGISTRY", store)
    return store


def run(seed=0, **info):
    tiny_model(seed=seed, **info).save(f"runs/{seed}/model")
    return f"runs/{seed}"


def is_model(ref, seed):
    return np.array_equal(sarforge.load(ref).embed(IMAGE, 1), tiny_model(seed=seed).embed(IMAGE, 1))


def stored(registry, file):
    (path,) = (path for path in storage.list_files(registry) if path.endswith(file))
    return f"{registry}/{path}"


def test_versions_stay_and_aliases_move(cli, registry):
    assert cli("models", "list", "--json").json["models"] == []
    assert (
        cli("models", "publish", run(1), "safe", "--alias", "stable", "--json").json["version"] == 1
    )
    assert cli("models", "publish", run(2), "safe", "--json").json["ref"] == "safe@2"
    assert cli("models", "publish", run(3), "other", "--note", "two\nlines").status == 0
    for ref, seed in {
        "safe": 2,
        "safe@latest": 2,
        "safe@1": 1,
        "safe@v1": 1,
        "safe@stable": 1,
    }.items():
        assert is_model(ref, seed)
    assert cli("models", "alias", "safe@2", "stable").status == 0
    assert is_model("safe@stable", 2) and is_model("safe@1", 1)
    versions = cli("models", "list", "safe", "--json").json["models"]
    assert [(m["ref"], m["aliases"]) for m in versions] == [
        ("safe@1", []),
        ("safe@2", ["stable", "latest"]),
    ]
    lines = cli("models", "list").stdout.splitlines()
    assert [line.split()[0] for line in lines] == ["Model", "other@1", "safe@2"]


def test_latest_is_the_highest_number_and_a_repeat_adds_nothing():
    published = [publish(run(seed), "safe", Registry()).version for seed in [*range(10), 9, 0]]
    assert published == [*range(1, 11), 10, 11]
    assert is_model("safe", 0) and is_model("safe@10", 9)


def test_people_who_publish_at_once_all_keep_their_model(registry, monkeypatch):
    runs, barrier, versions = (
        [run(seed) for seed in range(6)],
        threading.Barrier(6),
        Registry.versions,
    )

    def versions_seen_by_all(self, name):
        found = versions(self, name)
        barrier.wait(60)  # so that all six go for the same number
        return found

    with monkeypatch.context() as racing, ThreadPoolExecutor(6) as pool:
        racing.setattr(Registry, "versions", versions_seen_by_all)
        releases = list(pool.map(lambda ref: publish(ref, "safe", Registry()), runs))
    assert sorted(release.version for release in releases) == [1, 2, 3, 4, 5, 6]
    assert all(is_model(release.ref, seed) for seed, release in enumerate(releases))


def test_an_interrupted_publish_shows_nothing(cli, registry, monkeypatch):
    def away(*_):
        raise StorageError("away")

    with monkeypatch.context() as broken:
        broken.setattr(storage, "create", away)
        assert "away" in cli("models", "publish", run(), "safe").error
    assert cli("models", "list", "--json").json["models"] == []
    assert cli("models", "publish", run(), "safe", "--json").json["version"] == 1


@pytest.mark.parametrize("file", ["model.safetensors", "config.json"])
def test_a_damaged_download_is_refused_and_not_kept(cli, registry, cache, file):
    publish(run(), "safe", Registry())
    uri = stored(registry, file)
    content = storage.read_bytes(uri)
    for damaged in (content[:-9], content[:-1] + bytes([content[-1] ^ 1]), b""):
        storage.write_bytes(uri, damaged)
        assert f"{file}: corrupt" in cli("models", "pull", "safe").error
    storage.remove(uri)
    assert f"{file}: missing" in cli("models", "pull", "safe").error
    assert not cache.exists()
    assert publish(run(), "safe", Registry()).version == 1
    assert is_model("safe@1", 0)


def test_a_damaged_cache_is_filled_again(cli):
    publish(run(), "safe", Registry())
    folder = Path(cli("models", "pull", "safe").stdout.strip())
    (folder / "model.safetensors").write_bytes(b"damaged")
    assert is_model("safe", 0)


def test_a_pulled_model_loads_while_s3_is_away(cli, s3, monkeypatch, caplog):
    monkeypatch.setenv("SARFORGE_REGISTRY", s3)
    monkeypatch.setenv(storage.PATIENCE_VARIABLE, "0")
    publish(run(1), "safe", Registry())
    publish(run(2), "safe", Registry())
    assert cli("models", "pull", "safe").status == 0
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{closed.getsockname()[1]}")
        assert is_model("safe", 2) and is_model("safe@2", 2)
        assert "Using the cached safe@2 for safe@latest" in caplog.text
        assert "# safe" in cli("models", "show", "safe").stdout
        assert "kept failing" in cli("models", "pull", "safe@1").error
        caplog.clear()
        monkeypatch.setenv("SARFORGE_OFFLINE", "1")
        assert is_model("safe", 2) and not caplog.text
        assert "SARFORGE_OFFLINE is set" in cli("models", "pull", "safe@1").error


def test_the_cache_never_outvotes_a_registry(monkeypatch):
    publish(run(1), "safe", Registry())
    assert is_model("safe@1", 1)
    shutil.rmtree("registry")
    assert is_model("safe@1", 1)
    publish(run(2), "safe", Registry())
    assert is_model("safe@1", 2)
    monkeypatch.setenv("SARFORGE_REGISTRY", "elsewhere")
    with pytest.raises(ModelError, match=r"no such model in the registry .*elsewhere"):
        sarforge.load("safe@1")


def test_a_new_process_pulls_from_s3_without_ray(s3, monkeypatch):
    monkeypatch.setenv("SARFORGE_REGISTRY", f"{s3}/models")
    publish(run(), "safe", Registry())
    code = (
        "import json, sys, sarforge\n"
        f"vector = sarforge.load('safe@1').embed({IMAGE.tolist()})\n"
        "print(json.dumps([vector.tolist(), 'ray' in sys.modules]))"
    )
    vector, has_ray = json.loads(subprocess.check_output([sys.executable, "-c", code]))
    np.testing.assert_allclose(vector, tiny_model().embed(IMAGE), atol=1e-6)
    assert not has_ray


def test_a_link_serves_a_team_without_credentials(cli, s3, cache, monkeypatch):
    publish(run(), "safe", Registry(s3))
    link = cli("models", "share", "safe", "--registry", s3).stdout.strip()
    brief = cli("models", "share", "safe", "--registry", s3, "--hours", 1 / 3600).stdout.strip()
    assert "at most 168" in cli("models", "share", "safe", "--registry", s3, "--hours", 200).error
    archive = stored(s3, ".zip")
    content = storage.read_bytes(archive)
    storage.write_bytes(archive, content[:200] + bytes([content[200] ^ 1]) + content[201:])
    assert "the download is corrupt" in cli("models", "pull", link).error
    storage.write_bytes(archive, content)
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    time.sleep(2)
    for bad in (brief, link.partition("&")[0]):
        message = cli("models", "pull", bad).error
        assert "may have expired, or been cut" in message and "X-Amz" not in message
    assert not cache.exists()
    assert is_model(link, 0) and is_model(brief, 0)


def test_a_folder_registry_has_no_links_and_gives_copies(cli):
    publish(run(), "safe", Registry())
    assert "only a registry on S3" in cli("models", "share", "safe").error
    assert cli("models", "pull", "safe", "--out", "a copy").status == 0
    assert is_model("a copy", 0)
    assert "exists already" in cli("models", "pull", "safe", "--out", "runs/0/model").error


@pytest.mark.parametrize("name", ["../a", "/a", "a/b", "..", ".", "a\\b", "A", "", "a\n", "a" * 65])
def test_names_and_aliases_cannot_leave_the_registry(cli, tmp_path, name):
    ref = run()
    assert "is not a model name" in cli("models", "publish", ref, name).error
    assert "is not an alias" in cli("models", "publish", ref, "safe", "--alias", name).error
    assert "is not a model name" in cli("models", "pull", name).error
    assert "is not an alias" in cli("models", "pull", f"safe@{name}").error
    assert [path.name for path in tmp_path.iterdir()] == ["runs"]


@given(st.text("ab1./\\@-\n", max_size=6))
def test_whatever_parses_is_one_path_component(text):
    try:
        parts = [str(part) for part in parse_reference(text)]
    except ModelError:
        return
    assert all(Path("root", part).parent == Path("root") and part.strip(".\n") for part in parts)


@pytest.mark.parametrize("alias", ["latest", "3", "v3"])
def test_an_alias_cannot_pass_for_a_version(cli, alias):
    assert "Choose another alias" in cli("models", "publish", run(), "a", "--alias", alias).error


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 2}, "Upgrade SARForge"),
        ({"sha256": {"../../outside": "0" * 64}}, "must name exactly"),
        ({"name": "../outside"}, "damaged"),
        ({"version": 5}, "moved or edited"),
    ],
)
def test_a_bad_record_is_refused_and_hides_no_other(cli, cache, change, message):
    publish(run(), "safe", Registry())
    record = Path("registry/safe/versions/1.json")
    record.write_text(json.dumps(json.loads(record.read_text()) | change))
    assert message in cli("models", "pull", "safe").error
    assert not cache.exists()
    assert publish(run(), "safe", Registry()).version == 2
    listed = cli("models", "list", "safe", "--json")
    assert [model["version"] for model in listed.json["models"]] == [2]
    assert message in listed.stderr


def test_a_corrupt_or_newer_model_is_not_published(cli):
    Path(run(1), "model/model.safetensors").write_bytes(b"damaged")
    assert "corrupt" in cli("models", "publish", "runs/1", "safe").error
    assert "Upgrade SARForge" in cli("models", "publish", run(2, format_version=9), "safe").error
    assert not Path("registry").exists()


def test_a_path_comes_before_a_name():
    publish(run(1), "safe", Registry())
    Path("safe").mkdir()
    assert is_model("safe", 1)
    tiny_model(seed=2).save("safe")
    assert is_model("safe", 2) and is_model("safe/model.safetensors", 2)
    assert is_model("safe@latest", 1)


@pytest.mark.parametrize(
    ("ref", "message"),
    [
        ("saef", "no such model in the registry .* Did you mean 'safe'"),
        ("safe@7", "no such version .* It has 1, latest"),
        ("safe@stable", "no such version"),
        ("runs/absent", "no such checkpoint or run"),
        (Path("safe"), "no such checkpoint or run"),
        ("unfinished", "has not finished"),
        ("unfinished/model", "has not finished"),
        ("weights.pth", "sarforge models import"),
        ("runs/", "holds no model"),
        ("./half", "incomplete"),
        ("registry/safe", "is part of a registry"),
        ("", "is empty"),
    ],
)
def test_a_reference_that_leads_nowhere_says_why(ref, message):
    publish(run(), "safe", Registry())
    for path in ("unfinished/run.json", "weights.pth", "half/model.safetensors"):
        storage.write_bytes(path, b"")
    with pytest.raises(ModelError, match=message):
        sarforge.load(ref)


def test_a_missing_bucket_is_named(cli, s3_server):
    registry = ["--registry", "s3://absent/models"]
    for command in (["list"], ["pull", "a@1"], ["publish", run(), "a"], ["show", "s3://absent/r"]):
        assert "the bucket does not exist" in cli("models", *command, *registry).error


def test_a_registry_of_format_1_opens(monkeypatch):
    monkeypatch.setenv("SARFORGE_REGISTRY", str(SAMPLES / "registry-v1"))
    release = Registry().release(Reference("tiny", "stable"))
    assert (release.version, release.sensors) == (1, ("x-band",))
    assert release.evaluations[0]["results"] == [{"top1": 50.0}]
    model = sarforge.load("tiny@stable")
    assert model.embed(IMAGE).shape == (4,) and model.fingerprints == b"prints"

"""Ingest under real faults: a kill, a full disk, a crashing worker and a rival ingest."""

import json
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from sarforge import storage
from sarforge.data.shards.manifest import read_manifest
from sarforge.errors import DataError, StorageError
from sarforge_platform.ingest import IngestOptions, ingest
from sarforge_platform.ingest.commit import Ledger
from sarforge_platform.ingest.jobs import Work, do_all, survey_all
from sarforge_platform.ingest.plan import plan_jobs
from sarforge_platform.ingest.sources import find_products
from sarforge_platform.ray.map import map_on_ray
from support.scenes import samples_of, save, save_chips, speckle

FLAGS = ["--tile", "32", "--shard-mb", "0.05", "--local", "--json"]
OPTIONS = IngestOptions(tile=32, shard_mb=0.05, local=True)
COMMAND = [sys.executable, "-m", "sarforge_platform", "ingest"]


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    """A scene of 50 jobs, and the manifest that an unbroken ingest of it gives."""
    folder = tmp_path_factory.mktemp("unbroken")
    path = save(folder / "in" / "scene.npy", speckle(1600, 256))
    assert ingest(path, folder / "set", OPTIONS).shards == 50
    return path, read_manifest(folder / "set")


@pytest.mark.slow
def test_a_killed_ingest_shows_nothing_and_the_next_does_only_what_remains(scene, tmp_path):
    with subprocess.Popen([*COMMAND, scene[0], "--out", tmp_path, *FLAGS]) as process:
        while len(list(tmp_path.glob("pending/*.json"))) < 5 and process.poll() is None:
            time.sleep(0.002)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    with pytest.raises(DataError, match="not a shard set"):
        read_manifest(tmp_path)
    receipts = [json.loads(path.read_text()) for path in tmp_path.glob("pending/*.json")]
    lost, *kept = (tmp_path / receipt["shards"][0]["path"] for receipt in receipts)
    lost.unlink()
    before = [path.stat().st_mtime_ns for path in kept]

    assert ingest(scene[0], tmp_path, OPTIONS).resumed_jobs == len(kept)
    assert [path.stat().st_mtime_ns for path in kept] == before
    assert read_manifest(tmp_path) == scene[1] and len(samples_of(tmp_path)) == 400
    assert not list(tmp_path.glob("pending/*.json"))


@pytest.mark.slow
def test_a_full_disk_shows_nothing_and_the_next_ingest_does_only_what_remains(scene, tmp_path):
    (tmp_path / "disk").mkdir()
    mount = ["unshare", "--map-root-user", "--mount", "sh", "-c"]
    small = "mount -t tmpfs -o size=1m tmpfs disk"
    if sys.platform != "linux" or subprocess.run([*mount, small], cwd=tmp_path).returncode:
        pytest.skip("cannot mount a small file system here")
    script = (
        f'{small} && {{ "$@" 2> error; echo $? > status; cp -r disk full; '
        'mount -o remount,size=16m disk && "$@" > summary && cp -r disk done; }'
    )
    command = [*COMMAND, scene[0], "--out", "disk", *FLAGS]
    subprocess.run([*mount, script, "sh", *command], cwd=tmp_path, check=True)

    assert (tmp_path / "status").read_text() == "2\n"
    assert "No space left on device. Free some space" in (tmp_path / "error").read_text()
    assert {path.name for path in (tmp_path / "full").iterdir()} == {"pending", "shards"}
    finished = len(list((tmp_path / "full" / "pending").iterdir()))
    assert json.loads((tmp_path / "summary").read_text())["resumed_jobs"] == finished > 10
    assert read_manifest(tmp_path / "done") == scene[1]


def test_an_ingest_that_dies_before_the_manifest_is_completed_by_the_next(tmp_path, monkeypatch):
    ingest(save_chips(tmp_path / "a", 1), tmp_path / "set", OPTIONS)
    second = save_chips(tmp_path / "b", 2, seed=1)
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(Ledger, "publish", sys.exit)
        ingest(second, tmp_path / "set", OPTIONS)
    assert len(samples_of(tmp_path / "set")) == 1
    ingest(second, tmp_path / "set", OPTIONS)
    assert len(samples_of(tmp_path / "set")) == 3


def test_ingests_at_once_lose_nothing_and_repeat_nothing(store, tmp_path):
    sources = [save_chips(tmp_path / "in" / name, 3, seed=ord(name)) for name in "abc"]
    with ThreadPoolExecutor(5) as pool:
        list(pool.map(lambda source: ingest(source, store, OPTIONS), sources + sources[:2]))
    assert sorted(sample.sensor for sample in samples_of(store)) == list("aaabbbccc")


def test_a_slow_ingest_does_not_leave_an_older_manifest(tmp_path):
    out = tmp_path / "set"
    ingest(save_chips(tmp_path / "a", 1), out, OPTIONS)
    (out / "manifest.json").unlink()
    slow = Ledger.open(str(out))
    ingest(save_chips(tmp_path / "b", 1, seed=1), out, OPTIONS)
    slow.publish()
    assert set(read_manifest(out).sensors) == {"a", "b"}


def test_ray_from_s3_to_s3_gives_the_shards_of_a_local_ingest(ray_cluster, s3, scene):
    storage.write_bytes(f"{s3}/in/scene.npy", scene[0].read_bytes())
    storage.write_bytes(f"{s3}/in/broken.npy", b"\x93NUMPY")
    summary = ingest(f"{s3}/in", f"{s3}/set", OPTIONS.model_copy(update={"local": False}))
    assert read_manifest(f"{s3}/set") == scene[1]
    assert [skip.source for skip in summary.skipped] == [f"{s3}/in/broken.npy"]


@pytest.mark.slow
def test_a_scene_that_kills_its_worker_loses_no_other(ray_cluster, tmp_path):
    class Fragile(Work):
        def run(self, job):
            if any(scene.name == "in/001.npy" for scene in job.scenes):
                os._exit(1)
            return super().run(job)

    out = str(tmp_path / "set")
    products, _ = find_products([save_chips(tmp_path / "in", 3)], out, OPTIONS)
    jobs = plan_jobs(survey_all(map_on_ray, products, OPTIONS).scenes, OPTIONS)
    done, _ = do_all(map_on_ray, Fragile(out, OPTIONS, None), jobs)
    (crash,) = (skip for _, receipt in done for skip in receipt.failures.values())
    assert crash.source.endswith("001.npy") and "worker died" in crash.reason
    assert sum(shard.samples for _, receipt in done for shard in receipt.shards) == 2

    (tmp_path / "file").touch()
    with pytest.raises(StorageError, match="file"):
        do_all(map_on_ray, Work(str(tmp_path / "file"), OPTIONS, None), jobs)

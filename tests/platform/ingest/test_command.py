import functools
import subprocess
import sys
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
from PIL import Image

from sarforge.errors import ReadError
from sarforge.io.scene import Scene
from sarforge_platform.ingest import IngestOptions, ingest
from support.scenes import samples_of, save, save_chips, speckle


@pytest.fixture
def archive(tmp_path):
    folder = save_chips(tmp_path / "archive", 3)
    (folder / "cut short.npy").write_bytes((folder / "000.npy").read_bytes()[:-100])
    (folder / "nothing.tif").write_bytes(b"")
    (folder / "notes.txt").write_text("hello")
    save(folder / "tiny.npy", speckle(20))
    save(folder / "blank.npy", np.zeros((64, 64), np.complex64))
    return folder


def test_bad_scenes_are_named_and_the_rest_is_kept(cli, archive, tmp_path):
    summary = cli("ingest", archive, "--out", tmp_path / "set", "--local", "--json").json
    assert summary["samples"] == len(samples_of(tmp_path / "set")) == 3
    assert {s["source"].rpartition("/")[2]: s["kind"] for s in summary["skipped"]} == {
        "cut short.npy": "failed",
        "nothing.tif": "failed",
        "notes.txt": "ignored",
        "tiny.npy": "unsuitable",
        "blank.npy": "unsuitable",
    }
    text = cli("ingest", archive, "--out", tmp_path / "other", "--local").stdout
    assert "Added 3 scenes" in text and "tiny.npy: too small: 20×20" in text


def test_strict_adds_nothing_after_a_failure(cli, archive, tmp_path):
    outcome = cli("ingest", archive, "--out", tmp_path / "set", "--local", "--strict")
    assert "cut short.npy" in outcome.error and not (tmp_path / "set" / "manifest.json").exists()


def test_a_scene_that_fails_midway_is_left_out_whole_and_can_be_added_later(tmp_path, monkeypatch):
    save(save_chips(tmp_path / "in", 1) / "long.npy", speckle(128, 32, seed=5))
    options, read = IngestOptions(tile=32, shard_mb=0.01, local=True), Scene.read

    def fail_at_the_end(scene, window):
        if window.row == 96:
            raise ReadError("bad sector")
        return read(scene, window)

    with monkeypatch.context() as patch:
        patch.setattr(Scene, "read", fail_at_the_end)
        first = ingest(tmp_path / "in", tmp_path / "set", options)
    assert first.total_samples == 1 and first.skipped[0].reason == "bad sector"
    assert ingest(tmp_path / "in", tmp_path / "set", options).samples == 4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["empty"], "no scene could be ingested"),
        (["missing"], "no such file or folder"),
        (["archive/tiny.npy"], "too small"),
        (["archive", "--tile", "8"], "tile"),
        (["archive", "--overlap", "128"], "less than tile"),
        (["archive", "--classes", "a,b"], "--masks"),
        (["archive", "--sensor", " "], "sensor"),
        (["archive", "--masks", "empty"], "no file here is named after an image"),
        (["archive", "--calibrate"], "no σ⁰ calibration"),
        (["archive", "--out", "archive/notes.txt"], "must be a folder"),
    ],
)
def test_a_mistake_gets_one_message(cli, archive, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "empty").mkdir()
    assert message in cli("ingest", "--out", "set", "--local", *arguments).error
    assert not (tmp_path / "set").exists()


def test_the_contact_sheet_shows_each_sensor_about_its_own_level(tmp_path):
    for seed, gain in enumerate((0.01, 1000)):
        save_chips(tmp_path / f"s{seed}", 2, seed=seed, gain=gain)
    summary = ingest(
        [tmp_path / "s0", tmp_path / "s1"], tmp_path / "set", IngestOptions(local=True)
    )
    sheet = np.asarray(Image.open(summary.contact_sheet))
    for row in np.split(sheet, 2):
        assert row[30:140, 10:120].mean() == pytest.approx(255 * 15 / 40, abs=12)


def test_a_signed_link_leaves_no_signature_in_the_shard_set(cli, tmp_path):
    handler = functools.partial(SimpleHTTPRequestHandler, directory=save_chips(tmp_path / "in", 1))
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        link = f"http://127.0.0.1:{server.server_port}/000.npy?signature=SECRET"
        outcome = cli("ingest", link, "--out", tmp_path / "set", "--local", "--json")
        server.shutdown()
    assert outcome.json["samples"] == 1 and "SECRET" not in outcome.stdout
    assert not any(b"SECRET" in path.read_bytes() for path in (tmp_path / "set").rglob("*.*"))


def test_ingest_does_not_import_torch(tmp_path):
    script = (
        "import sys; from sarforge_platform.ingest import *;"
        "ingest(*sys.argv[1:], IngestOptions(local=True)); sys.exit('torch' in sys.modules)"
    )
    source = save_chips(tmp_path / "in", 1)
    subprocess.run([sys.executable, "-c", script, source, tmp_path / "set"], check=True)


def test_every_real_product_is_ingested_or_explained(real_data, tmp_path):
    # The Sentinel-1 SAFE holds 900 Mpixel of placeholders, so one burst stands for it.
    formats = [path for path in (real_data / "formats").iterdir() if path.suffix != ".SAFE"]
    summary = ingest([real_data / "scenes", *formats], tmp_path, IngestOptions(local=True))
    scenes = " ".join({sample.scene for sample in samples_of(tmp_path)})
    for folder in (real_data / "scenes").iterdir():
        assert f"scenes/{folder.name}/" in scenes
    for name in ("SanAnd_129.h5", "complex128_chip", "sicd_50x50", "HB14931.015", "2s1_real"):
        assert name in scenes
    for skip in summary.skipped:
        assert skip.kind == "ignored" or skip.reason.startswith("too small"), skip
    assert max(sensor.leak for sensor in summary.sensors.values()) <= 0.06


def test_placeholder_pixels_are_called_empty(cli, real_data, tmp_path):
    (safe,) = (real_data / "formats").glob("*.SAFE")
    outcome = cli("ingest", safe, "--part", "IW2-burst1", "--out", tmp_path, "--local")
    assert "IW2-burst1: empty: every tile is constant" in outcome.error

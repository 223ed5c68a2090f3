"""One scene, spread over threads or over Ray's workers, gives what one core gives."""

import threading

import numpy as np
import pytest
import rasterio
import torch
from hypothesis import given
from hypothesis import strategies as st

import sarforge
from sarforge import storage
from sarforge.inference.batches import in_threads
from sarforge.inference.maps import default_tiling
from sarforge.nets.base import Network
from sarforge_platform.predict import maps, tiles
from sarforge_platform.predict.job import InferenceJob
from support.models import tiny_model
from support.products import speckle

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
MULTITASK = {
    "name": "multitask",
    "width": 3,
    "levels": 2,
    "classes": 3,
    "height_head": [4],
    "segmentation_head": [4],
}
SMALL_TILES = ("--tile", 32, "--overlap", 16)


@pytest.fixture
def predict(cli, tmp_path):
    """Of a scene of 5 × 6 small tiles, of which some are pure nodata, and of a chip."""
    tiny_model(MULTITASK).save(tmp_path / "model")
    scene = speckle(2, 170, 200).astype(np.complex64)
    scene[:, :90, :60] = np.nan
    (tmp_path / "in").mkdir()
    np.save(tmp_path / "in/scene.npy", scene)
    np.save(tmp_path / "in/chip.npy", scene[:, -40:, -40:])
    command = ("predict", "--model", tmp_path / "model", tmp_path / "in", *SMALL_TILES, "--json")
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # More would round sums otherwise than a worker does.
    yield lambda out, *flags: cli(*command, "--out", out, *flags).json
    torch.set_num_threads(threads)


def contents(folder):
    return {name: storage.read_bytes(f"{folder}/{name}") for name in storage.list_files(folder)}


def without_ray(monkeypatch, workers):
    """Scenes are cut as for a cluster, and the steps run here, the last first."""

    def run(job, title, work, tasks, schema, needs_model=True):
        steps.setdefault(title, []).extend(tasks)
        return [work(task) for task in tasks[::-1]][::-1]

    steps = {}
    monkeypatch.setattr(InferenceJob, "run", run)
    monkeypatch.setattr(InferenceJob, "workers", lambda job: workers)
    monkeypatch.setattr("sarforge_platform.predict.scenes.connect", lambda **_: threading.Lock())
    return steps


def test_threads_give_the_files_of_one_thread_and_the_maps_of_python(
    predict, tmp_path, monkeypatch
):
    for threads in (1, 3):
        monkeypatch.setattr(tiles, "tile_threads", lambda threads=threads: threads)
        predict(tmp_path / f"{threads}", "--local", "--level", 40)
    assert contents(tmp_path / "1") == contents(tmp_path / "3")
    tiling = default_tiling([]).model_copy(update={"tile": 32, "overlap": 16})
    image = sarforge.read(tmp_path / "in/scene.npy")
    for name, expected in sarforge.load(tmp_path / "model").predict(image, 40, tiling).items():
        with rasterio.open(tmp_path / f"3/scene.{name}.tif") as file:
            np.testing.assert_array_equal(file.read(), expected)


def test_only_the_large_scene_is_cut_and_its_pieces_give_the_same_files(
    predict, tmp_path, monkeypatch
):
    whole = predict(tmp_path / "whole", "--local")
    steps = without_ray(monkeypatch, workers=3)
    cut = predict(tmp_path / "cut")
    assert [step.tiles for step in steps["Tasks"]] == [None, (0, 7), (7, 15), (15, 22), (22, 30)]
    assert contents(tmp_path / "cut") == contents(tmp_path / "whole")
    assert [cut[key] for key in ("scenes", "notes", "levels")] == [
        2,
        whole["notes"],
        whole["levels"],
    ]


def test_a_scene_whose_pieces_are_lost_fails_once_and_leaves_nothing(
    predict, tmp_path, monkeypatch
):
    without_ray(monkeypatch, workers=3)
    do = tiles._do

    def dies_in_later_pieces(*arguments):
        return None if (arguments[-1].tiles or [0])[0] > 10 else do(*arguments)

    monkeypatch.setattr(tiles, "_do", dies_in_later_pieces)
    result = predict(tmp_path / "out")
    (failure,) = result["failed"]
    assert "scene.npy: its worker kept dying" in failure["reason"] and result["scenes"] == 1
    assert {path.name.partition(".")[0] for path in (tmp_path / "out").iterdir()} == {"chip"}


@pytest.mark.slow
def test_rays_workers_share_a_scene_through_s3(predict, tmp_path, ray_cluster, s3, monkeypatch):
    predict(tmp_path / "local", "--local")
    titles, run = [], InferenceJob.run
    monkeypatch.setattr(InferenceJob, "workers", lambda job: 2)
    monkeypatch.setattr(InferenceJob, "run", lambda *a, **k: titles.append(a[1]) or run(*a, **k))
    predict(s3)
    assert "Joining" in titles and contents(s3) == contents(tmp_path / "local")


@given(st.lists(st.integers(0, 2000), min_size=1, max_size=8), st.integers(1, 300))
def test_no_piece_is_empty_or_much_over_a_workers_share(counts, workers):
    for count, pieces in zip(counts, tiles.piece_counts(counts, workers), strict=True):
        assert 1 <= pieces <= max(count, 1)
        assert count / pieces <= max(1.25 * sum(counts) / workers, 8)
    assert tiles.piece_counts([counts[0]] * workers, workers) == [1] * workers


def test_threads_work_at_once_read_little_ahead_and_stop_at_an_error():
    together, drawn = threading.Barrier(3, timeout=30), []

    def work(item):
        if item < 3:
            together.wait()
        return 1 / (item - 20)

    results = in_threads(work, (drawn.append(item) or item for item in range(1000)), 3)
    assert [next(results) for _ in range(20)] == [1 / (item - 20) for item in range(20)]
    with pytest.raises(ZeroDivisionError):
        next(results)
    assert len(drawn) < 30
    assert not any(thread.name.startswith("tiles") for thread in threading.enumerate())


@pytest.mark.parametrize(("margin", "tile"), [(40, 256), (64, 128), (48, 224), (400, 1024)])
def test_tiles_overlap_by_the_networks_margin_and_hold_whole_tiles_of_its_own(margin, tile):
    network = Network()
    network.margin, network.tile = margin, tile
    first, second, *_ = default_tiling(["probabilities"], network).spans(10**6)
    assert first.stop - second.start >= 2 * margin and len(first) % tile == 0


def test_a_released_model_keeps_its_tiles(request):
    network = sarforge.load(request.config.rootpath / "tests/formats/adapted-v1/dense").network
    tiling = default_tiling(network.outputs, network)
    assert (tiling.tile, tiling.overlap) == (512, 96)


def bright_is_unfamiliar(job, scene, level):
    return lambda pixels: {"height_m": pixels, "unfamiliar": pixels / 3}


def test_unfamiliar_ground_is_marked_and_its_share_leaves_out_nodata(cli, tmp_path, monkeypatch):
    tiny_model(MULTITASK).save(tmp_path / "model")
    rng, marked = np.random.default_rng(0), {"a": 30, "b": 0}
    for name, rows in marked.items():
        amplitude = rng.uniform(1, 2, (120, 70)).astype(np.float32)
        amplitude[:rows] *= 4
        amplitude[100:] = np.nan
        np.save(tmp_path / f"{name}.npy", amplitude)

    def predict(ref, sources, out, options):
        job = InferenceJob.open(ref, out, options)
        return maps.write_scene_maps(job, sources, ["height_m"], bright_is_unfamiliar)

    monkeypatch.setattr(maps, "predict", predict)
    sources = [tmp_path / f"{name}.npy" for name in marked]
    command = ("predict", "--model", tmp_path / "model", *sources, "--out", tmp_path / "out")
    command += ("--local", "--level", 1, *SMALL_TILES)
    result = cli(*command, "--json").json
    assert [(each["share"], each["pixels"]) for each in result["unfamiliar"]] == [
        (0.3, 7000),
        (0, 7000),
    ]
    assert result["unfamiliar_share"] == 0.15
    with rasterio.open(result["unfamiliar"][0]["file"]) as file:
        assert file.nodata == 255
        assert (file.read(1) == np.repeat([1, 0, 255], [30, 70, 20])[:, None]).all()
    told = cli(*command)
    assert "15.0%" in told.stdout
    assert "a.unfamiliar.tif marks 30%" in told.stderr and "b.unfamiliar" not in told.stderr

"""From labelled boxes to a checkpoint, and from that to targets on a map."""

import json
import tracemalloc

import numpy as np
import onnxruntime
import pyogrio
import pytest
import shapely

import sarforge
from sarforge.io.boxes import Boxes, read_boxes
from sarforge.io.geocoding import wkt_of
from sarforge.io.image import Georeference
from sarforge.models.export.onnx_file import export_onnx
from sarforge.outputs.boxes import CORNERS, write_boxes
from sarforge.simulate import SimulateOptions, simulate
from sarforge_eval.adapt import adapt
from sarforge_eval.validation import ValidationConfig, ValidationProbe
from support.boxes import sea, write_seas
from support.models import CONVNET, PYRAMID_VIT, tiny_model
from support.pretend_gpu import DEVICE, is_on_gpu, pretend_gpu
from support.shapes import on_ground, write_geojson, write_scene

BRIEF = {"steps": 2, "side": 128}
TILES = ("--tile", 96, "--local")


@pytest.fixture(scope="module")
def detector(tmp_path_factory):
    folder = tmp_path_factory.mktemp("detector")
    data, training = write_seas(folder / "data", 20), {"steps": 400, "side": 128}
    adapt(tiny_model(), data, folder / "model", training=training, controls="none")
    return folder / "model"


def found_in(path):
    features = json.loads(path.read_text())["features"]
    corners = np.array([[f["properties"][key] for key in CORNERS] for f in features])
    return corners.reshape(-1, 4), [shapely.geometry.shape(f["geometry"]) for f in features]


@pytest.mark.slow
def test_each_planted_target_is_found_once_in_its_place(detector, cli, tmp_path):
    """Steps of 53 pixels meet the tiles' borders at every offset."""
    first = np.stack(np.meshgrid(np.arange(5, 480, 53), np.arange(9, 380, 53)), -1).reshape(-1, 2)
    planted = np.hstack([first, first + np.random.default_rng(0).integers(8, 21, first.shape)])
    pixels = sea((400, 512), planted)
    pixels[:, :100] = np.nan
    planted = planted[planted[:, 0] > 100]
    scenes = write_scene(tmp_path / "in/a.tif", pixels).parent
    write_scene(scenes / "empty.tif", sea((70, 50), []))
    assert cli("predict", "--model", detector, scenes, "--out", tmp_path, *TILES).status == 0

    corners, shapes = found_in(tmp_path / "a.boxes.geojson")
    misses = np.abs(Boxes.of(corners).centres[:, None] - Boxes.of(planted).centres).max(2)
    assert sorted(misses.argmin(1)) == list(range(len(planted)))
    assert misses.min(1).max() <= 1
    for box, shape in zip(corners, shapes, strict=True):
        assert shape.hausdorff_distance(on_ground(shapely.box(*box), 4326)) < 1e-7
    assert pyogrio.read_info(tmp_path / "a.boxes.geojson")["crs"] == "EPSG:4326"
    assert not len(found_in(tmp_path / "empty.boxes.geojson")[0])
    assert len(sarforge.load(detector).detect(pixels)) == len(planted)

    land = np.zeros(pixels.shape, np.float32)
    land[:210] = 1
    drawn = write_geojson(tmp_path / "land.geojson", [(shapely.box(0, 0, 512, 210), "any")])
    for mask in (drawn, write_scene(tmp_path / "land.tif", land)):
        out = tmp_path / mask.suffix[1:]
        cli("predict", "--model", detector, scenes / "a.tif", "--out", out, "--mask", mask, *TILES)
        kept = found_in(out / "a.boxes.geojson")[0]
        assert len(kept) == (planted[:, 1] > 210).sum() and (kept[:, 1] > 210).all()


@pytest.mark.slow
def test_ten_times_the_pixels_take_the_same_memory(detector, cli, tmp_path):
    peaks = []
    for index, side in enumerate((64, 850, 2700)):  # the first run fills caches
        path = write_scene(tmp_path / f"{index}.tif", sea((side, side), [(9, 9, 20, 20)]))
        tracemalloc.start()
        flags = ("--tile", 256, "--overlap", 32, "--level", 100, "--local")
        assert cli("predict", "--model", detector, path, "--out", tmp_path, *flags).status == 0
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + 2700**2  # one byte a pixel would pass that


@pytest.mark.slow
def test_onnx_gives_the_detector_s_best_box_at_any_size(detector, tmp_path):
    model, pixels = sarforge.load(detector), sea((75, 109), [(40, 30, 60, 39)])
    pixels[:, :9] = np.nan
    assert export_onnx(model, tmp_path / "m.onnx").input == ["batch", 1, "rows", "cols"]
    session = onnxruntime.InferenceSession(tmp_path / "m.onnx")
    scores, corners = session.run(["box_scores", "boxes"], {"pixels": pixels[None, None]})
    best = corners[0].reshape(4, -1)[:, scores.argmax()]
    np.testing.assert_allclose(best, model.detect(pixels).corners[0], atol=0.01)


def test_the_probe_pairs_its_controls_and_reaches_the_report(cli, tmp_path):
    counts = {"scenes": 0, "targets": 0, "cities": 0, "coasts": 6, "coast_size": 160}
    simulate(tmp_path, SimulateOptions(**counts))
    tiny_model().save(tmp_path / "model")
    arguments = ["--model", tmp_path / "model", "--data", tmp_path / "coast", "--shots", "1,2"]
    arguments += ["--draws", 1, "--controls", "cfar", "training.steps=2", "training.side=128"]
    rows = cli("eval", "detect", *arguments, "--out", tmp_path / "eval", "--json").json["results"]
    assert [(r["features"], r["images"]) for r in rows] == [
        (kind, count) for kind in ("model", "cfar") for count in (1, 2)
    ]
    assert rows[3]["difference"] == pytest.approx(rows[1]["ap50"] - rows[3]["ap50"])
    assert cli("report", tmp_path / "eval").status == 0
    page = (tmp_path / "eval/report.html").read_text()
    assert "false alarm" in page and "2 images" in page


@pytest.mark.parametrize(
    ("network", "finetune"), [(CONVNET, False), (PYRAMID_VIT, True), ({"name": "joint-vit"}, True)]
)
def test_only_fine_tuning_changes_the_backbone(tmp_path, network, finetune):
    base, data = tiny_model(network), write_seas(tmp_path, 3)
    done = adapt(base, data, finetune=finetune, training=BRIEF, controls="none")
    before, after = base.network.state_dict(), done.model.network.backbone.state_dict()
    assert (done.task, done.model.info.classes) == ("boxes", ("ship",))
    assert any(not before[name].equal(after[name]) for name in before) == finetune


@pytest.mark.parametrize("network", [CONVNET, {"name": "joint-vit"}])
def test_muon_fine_tunes_a_joint_vit_and_no_other_backbone(tmp_path, network):
    base, data = tiny_model(network), write_seas(tmp_path, 3)

    def weights(rate):
        training = BRIEF | {"muon_rate": rate}
        done = adapt(base, data, finetune=True, training=training, controls="none")
        return done.model.network.backbone.state_dict().values()

    same = all(slow.equal(fast) for slow, fast in zip(weights(0.1), weights(1), strict=True))
    assert same == (network is CONVNET)


def test_a_sweep_can_rank_by_detection(tmp_path):
    config = ValidationConfig(kind="detect", data=str(write_seas(tmp_path, 3)), steps=1)
    assert list(ValidationProbe(config).score(tiny_model())) == ["ap50", "ap50_95"]


def test_simulated_boxes_hold_bright_targets_at_sea(tmp_path):
    simulate(tmp_path, SimulateOptions(scenes=0, targets=0, cities=0, coasts=2))
    labels = read_boxes(tmp_path / "coast")
    assert [image.split for image in labels.images] == ["test", "train", "train"]
    for image in labels.images:
        power, land = np.abs(np.load(image.uri)) ** 2, np.load(image.uri.replace("images", "land"))
        for left, top, right, bottom in image.boxes.corners.astype(int):
            assert power[top:bottom, left:right].mean() > 5 * np.median(power[land == 0])
            assert not land[top:bottom, left:right].any()


def test_a_box_across_the_180th_meridian_stays_whole(tmp_path):
    where = Georeference(wkt_of(4326), (0.01, 0, 179.9, 0, -0.01, 60))
    write_boxes(tmp_path / "a.geojson", Boxes.of([(5, 0, 15, 10)]), ["ship"], where)
    (shape,) = found_in(tmp_path / "a.geojson")[1]
    assert shape.bounds == pytest.approx((179.95, 59.9, 180.05, 60)) and shape.exterior.is_ccw


def test_boxes_of_a_transposed_file_are_in_its_own_pixels(tmp_path):
    network = adapt(
        tiny_model(), write_seas(tmp_path, 3), training=BRIEF, controls="none"
    ).model.network
    pixels = sea((40, 70), [(9, 9, 30, 15)])[None]
    upright = network.detect(sarforge.SarImage(pixels), 100, 0)
    turned = network.detect(sarforge.SarImage(pixels.mT, transposed=True), 100, 0)
    assert len(upright)
    np.testing.assert_allclose(turned.corners, upright.corners[:, [1, 0, 3, 2]], atol=1e-3)


def test_a_detector_is_fitted_and_run_on_a_gpu(tmp_path):
    with pretend_gpu():
        base, data = tiny_model().to(DEVICE), write_seas(tmp_path, 3)
        model = adapt(base, data, finetune=True, training=BRIEF, controls="none").model
        assert is_on_gpu(model.network.head.scores.weight)
        assert len(model.detect(sea((40, 70), []), threshold=0))

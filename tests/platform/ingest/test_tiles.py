import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sarforge.data.fingerprint import fingerprint
from sarforge.data.tiling import Grid
from sarforge.io.image import SarImage, Window
from sarforge.io.products import Product
from sarforge.io.scene import Scene
from sarforge_platform.ingest import IngestOptions, ingest
from sarforge_platform.ingest.survey import SceneInfo
from sarforge_platform.ingest.tiles import cut
from support.scenes import samples_of, save, slow_leak, speckle


def run(tmp_path, pixels, **options):
    save(tmp_path / "in" / "scene.npy", pixels)
    summary = ingest(tmp_path / "in", tmp_path / "set", IngestOptions(local=True, **options))
    return summary, sorted(samples_of(tmp_path / "set"), key=lambda s: (s.row, s.col))


@given(st.integers(32, 700), st.integers(32, 700), st.integers(0, 40), st.integers(1, 30))
def test_the_grid_is_centred_and_its_parts_hold_each_tile_once(rows, cols, overlap, most):
    grid = Grid.centred(Window(0, 0, rows, cols), 64, overlap)
    area = grid.area
    for start, span, size in ((area.row, area.rows, rows), (area.col, area.cols, cols)):
        assert size - span < 64 - overlap
        assert size - span - 2 * start in (0, 1)
    parts = [Grid.centred(part.area, 64, overlap) for part in grid.split(most)]
    assert max(map(len, parts)) <= most
    assert sorted(window for part in parts for window in part) == list(grid)


def test_tiles_hold_the_pixels_at_their_position(tmp_path):
    pixels = speckle(150, 140, channels=2) * 1200
    _, samples = run(tmp_path, pixels, tile=64, overlap=24, condition=False, shard_mb=0.07)
    assert [(s.row, s.col) for s in samples] == [
        (r, c) for r in (0, 40, 80, 86) for c in (0, 40, 76)
    ]
    for s in samples:
        expected = pixels[:, s.row : s.row + 64, s.col : s.col + 64]
        np.testing.assert_allclose(s.pixels, expected, rtol=1e-3)
        assert (s.scene, s.is_chip, s.valid) == ("in/scene.npy", False, None)


@pytest.mark.parametrize("shape", [(193, 193), (54, 54), (150, 50)])
def test_a_scene_too_small_for_two_tiles_is_a_chip_and_is_kept_whole(tmp_path, shape):
    _, (chip,) = run(tmp_path, abs(speckle(*shape)))
    assert chip.is_chip and (chip.row, chip.col, *chip.pixels.shape[1:]) == (0, 0, *shape)


@pytest.mark.parametrize("fill", [0, np.nan, -3.4e38])
def test_borders_are_nodata_however_they_are_filled_and_empty_tiles_go(tmp_path, fill):
    pixels = speckle(64, 256) * 50
    pixels[:, :, :67] = fill
    pixels[:, :, 192:] = 7
    pixels[0, 30, 150] = 0
    summary, (edge, inner) = run(tmp_path, pixels, tile=64)
    np.testing.assert_array_equal(edge.valid, np.tile(np.arange(64) >= 3, (64, 1)))
    assert not edge.pixels[:, :, :3].any() and inner.valid is None
    measured = abs(pixels[:, :, 67:192])
    sensor = summary.sensors["in"]
    assert sensor.level == pytest.approx(np.exp(np.log(measured[measured > 0]).mean()), rel=1e-5)
    assert sensor.statistics["empty_tiles"] == 2


def test_the_leak_is_recorded_before_and_after_conditioning(tmp_path, caplog):
    pixels = speckle(256, centroid=(0.25, 0))
    summary, samples = run(tmp_path, pixels)
    sensor = summary.sensors["in"]
    assert sensor.statistics["leak_as_stored"] == pytest.approx(slow_leak(pixels[0]), abs=0.005)
    assert sensor.leak == pytest.approx(
        np.mean([slow_leak(s.pixels[0]) for s in samples]), abs=0.01
    )
    assert sensor.leak < 0.04 and not caplog.text


def test_a_high_leak_is_warned_of(tmp_path, caplog):
    run(tmp_path, speckle(128, centroid=(0.25, 0)), condition=False)
    assert "Sensor 'in' has a leak of" in caplog.text and "--no-condition" in caplog.text


def test_amplitude_saved_as_complex_is_amplitude(tmp_path):
    summary, (chip,) = run(tmp_path, abs(speckle(64)).astype(np.complex64))
    assert summary.sensors["in"].kind == "amplitude" and chip.pixels.dtype == np.float32


def test_scenes_and_tiles_are_fingerprinted_before_conditioning(tmp_path):
    pixels = speckle(128, 601, tilt=0.9)
    summary, samples = run(tmp_path, pixels)
    (path,) = summary.sensors["in"].fingerprints
    views = [pixels[:, :, s.col : s.col + 128] for s in samples] + [pixels]
    expected = b"".join(fingerprint(SarImage(view, "complex")) for view in views)
    assert (tmp_path / "set" / path).read_bytes() == expected


def test_a_transposed_scene_is_turned_with_its_ramp_and_its_labels(tmp_path):
    pixels, heights = speckle(128, 256), np.arange(128 * 256.0).reshape(128, 256)
    phase = np.random.default_rng(0).uniform(0, 7, (128, 256))
    stored = (pixels * np.exp(1j * phase)).swapaxes(1, 2)
    scene = Scene(
        *("a", "test", stored.shape, "complex", lambda w: (stored[(0, *w.slices)][None], None)),
        transposed=True,
        tops_phase=lambda window: phase.T[window.slices],
    )
    product = Product(uri="a", root="", path="a", height=str(save(tmp_path / "h.npy", heights.T)))
    blank = dict.fromkeys(("part", "key", "label_key", "fingerprint", "sensor"), "")
    info = SceneInfo(
        product=product, shape=stored.shape, kind="complex", level=1, notes=(), **blank
    )
    _, second = cut(scene, info, info.grid(IngestOptions()), IngestOptions(), None).samples
    np.testing.assert_array_equal(second.height, heights[:, 128:])
    coherence = np.vdot(second.pixels[0, :8, :8], pixels[0, :8, 128:136])
    assert abs(coherence) > 0.95 * np.sum(abs(pixels[0, :8, 128:136]) ** 2)

import tracemalloc

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from sarforge.data.tiling import Tiling, assembled, blend
from sarforge.errors import DataError, ModelError
from sarforge.inference.maps import predict_scene
from sarforge.io.image import SarImage
from sarforge.io.scene import Scene
from sarforge.outputs.geotiff import write_maps
from sarforge.signal.leak import leak
from sarforge.simulate.sensor import SENSORS
from support.models import tiny_model

UNET = {"name": "unet", "width": 3, "levels": 2}


def speckle(rows, cols, seed=0):
    return SENSORS["x-spotlight"].observe(np.ones((rows, cols)), np.random.default_rng(seed))


@given(st.integers(1, 300), st.integers(1, 300), st.integers(32, 150), st.integers(0, 100))
def test_blocks_cover_the_image_once_and_blending_changes_nothing_that_tiles_agree_on(
    rows, cols, tile, overlap
):
    image = np.random.default_rng(0).random((2, rows, cols), np.float32)
    total = np.zeros_like(image)
    for window, maps in blend(
        (rows, cols), Tiling(tile=tile, overlap=overlap), lambda at: {"a": image[:, *at.slices]}
    ):
        total[:, *window.slices] += maps["a"]
    np.testing.assert_array_equal(total, image)


def test_tiles_that_disagree_fade_into_each_other():
    def flat(at):
        return {"a": np.full((1, at.rows, at.cols), (at.row + at.col) // 64 % 2)}

    blended = assembled(blend((200, 200), Tiling(tile=64, overlap=32), flat), (200, 200))["a"][0]
    assert (blended.min(), blended.max()) == (0, 1)
    assert max(np.abs(np.diff(blended, axis=axis)).max() for axis in (0, 1)) < 0.07


def test_a_tiled_network_gives_the_untiled_result_with_no_seams():
    model = tiny_model(
        {
            "name": "multitask",
            "width": 3,
            "levels": 1,
            "input": "amplitude",
            "height_head": [4],
            "segmentation_head": [4],
        }
    )
    amplitude = np.abs(speckle(150, 170))
    whole = model.network.predict(model.prepare(amplitude))

    def error(overlap):
        tiled = model.predict(amplitude, tiling=Tiling(tile=64, overlap=overlap))
        return max(
            np.abs(tiled[n] - whole[n][0].numpy()).max() / float(whole[n].std()) for n in whole
        )

    assert error(64) < 1e-3 < 0.1 < error(0)


@pytest.mark.parametrize("gain", [1e-6, 3e4])
def test_reflectivity_follows_the_gain_and_has_a_plane_for_each_channel(gain):
    model, slc = tiny_model(UNET), np.stack([speckle(37, 50, seed) for seed in (0, 1)])
    reflectivity = model.despeckle(slc, level="own")
    assert reflectivity.shape == (2, 37, 50) and reflectivity.dtype == np.float32
    np.testing.assert_allclose(
        model.despeckle(slc * np.float32(gain)), reflectivity * gain**2, rtol=2e-3
    )


def test_an_identity_network_returns_the_intensity_in_the_files_axis_order_and_nan_at_nodata():
    model, slc = tiny_model(UNET | {"scaling": {"floor_db": -100}}), speckle(90, 140)[None]
    torch.nn.init.zeros_(model.network.output.weight)
    torch.nn.init.zeros_(model.network.output.bias)
    valid = np.broadcast_to(np.arange(140) > 70, (90, 140))
    found = model.despeckle(
        SarImage(slc, "complex", valid=valid, transposed=True), tiling=Tiling(tile=32)
    )
    np.testing.assert_allclose(
        found, np.where(valid, np.abs(slc) ** 2 / 2, np.nan), rtol=1e-3, atol=1e-3
    )


def test_a_predictor_gets_conditioned_pixels_with_nodata_filled():
    slc, seen = speckle(128, 128)[None], []
    valid = np.broadcast_to(np.arange(128) < 120, (128, 128))
    scene = Scene(
        "s", "array", slc.shape, "complex", lambda at: (slc[:, *at.slices], valid[at.slices])
    )
    list(predict_scene(scene, lambda pixels: seen.append(pixels) or {}, Tiling()))
    assert leak(seen[0]) < 0.05 < 0.2 < leak(slc)
    assert np.abs(seen[0][..., 120:]).mean() == pytest.approx(np.abs(seen[0]).mean(), rel=0.1)


def test_despeckling_is_refused_without_phase_or_without_a_despeckler():
    with pytest.raises(DataError, match=r"amplitude-only.*imaginary"):
        tiny_model(UNET).despeckle(np.ones((8, 8)))
    with pytest.raises(ModelError, match="cannot despeckle"):
        tiny_model().despeckle(speckle(8, 8))
    with pytest.raises(ModelError, match="embed"):
        tiny_model().predict(speckle(8, 8))


def test_memory_does_not_grow_with_the_scene(tmp_path):
    def peak(side):
        scene = Scene(
            "s",
            "array",
            (1, side, side),
            "amplitude",
            lambda at: (np.ones((1, at.rows, at.cols), "f4"), None),
        )
        tracemalloc.start()
        write_maps(
            str(tmp_path / "s"), scene, predict_scene(scene, lambda p: {"height_m": p}, Tiling())
        )
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    assert peak(3072) < 1.2 * peak(1024)

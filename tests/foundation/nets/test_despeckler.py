import numpy as np
import onnxruntime
import pytest
import torch
from scipy.ndimage import uniform_filter

from sarforge.models.export.onnx_file import export_onnx
from sarforge.nets import build_network
from sarforge.nets.backbones.despeckler import whitened
from sarforge.simulate.sensor import Sensor
from support.labelled import speckled
from support.models import tiny_model

BLENDING = {"name": "despeckler", "width": 3, "levels": 2, "input": "amplitude", "blend": True}


def looks_in_a_window(component):
    """Of the mean power in 8×8 pixels. Independent pixels give half a look each."""
    means = torch.nn.functional.avg_pool2d(component**2, 8)
    return (means.mean() ** 2 / means.var()).item()


def component_under(weighting):
    sensor = Sensor(1, 40, (1, 1), weighting, 0, 1)
    slc = sensor.observe(np.ones((256, 256)), np.random.default_rng(0))
    return torch.from_numpy(slc.real.astype(np.float32))[None, None]


def test_whitening_recovers_the_looks_that_a_spectral_window_costs():
    component = component_under(0.65)
    white = whitened(component)
    assert looks_in_a_window(component) < 18 and looks_in_a_window(white) > 27
    assert float(white.var() / component.var()) == pytest.approx(1, abs=0.15)


def test_whitening_leaves_white_speckle_alone_despite_a_bright_target():
    component = component_under(1)
    component[..., :8, :8] = 1e3
    away = (whitened(component) - component)[..., 10:, 10:]
    assert away.std() < 0.02


@pytest.mark.parametrize("levels", [1, 3])
@pytest.mark.parametrize("reads", ["components", "amplitude"])
def test_it_gives_finite_reflectivity_and_a_map_at_each_stride(reads, levels):
    network = build_network({"name": "despeckler", "width": 3, "levels": levels, "input": reads})
    pixels = torch.randn(2, 1, 16, 24, dtype=torch.complex64)
    pixels[1] = 0
    reflectivity = network.predict(pixels)["reflectivity"]
    assert reflectivity.shape == pixels.shape and reflectivity.isfinite().all()
    assert network.strides == (2, 4, 8)[:levels]
    sizes = [(16 // stride, 24 // stride) for stride in network.strides]
    assert [maps.shape[2:] for maps in network(pixels)] == sizes
    reflectivity.log().sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in network.parameters())


@pytest.mark.slow
def test_its_onnx_graph_despeckles_an_slc_of_any_size(tmp_path):
    model = tiny_model({"name": "despeckler", "width": 3, "levels": 2})
    export_onnx(model, tmp_path / "model.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    for rows, cols in ((48, 40), (37, 70)):
        noise = speckled(np.full((rows + 1, cols + 1), 400.0), np.random.default_rng(0))
        slc = noise[1:, 1:] + noise[1:, :-1] + noise[:-1, 1:] + noise[:-1, :-1]
        pixels = np.stack([slc.real, slc.imag], -1)[None, None]
        (found,) = session.run(["reflectivity"], {"pixels": pixels})
        np.testing.assert_allclose(found[0], model.despeckle(slc), rtol=0.01)


@pytest.mark.parametrize(("plane", "side"), [(1, 1), (2, 3), (3, 7)])
def test_a_blend_that_picks_one_window_is_that_boxcar_filter(plane, side):
    network = build_network(BLENDING)
    last = network.output[0]
    with torch.no_grad():
        last.weight.zero_()
        last.bias.view(4, 4)[plane] = 10
    amplitude = 0.5 + np.random.default_rng(0).random((16, 24), np.float32)
    found = network.predict(torch.from_numpy(amplitude)[None, None])["reflectivity"][0, 0]
    expected = uniform_filter(amplitude**2, side, mode="mirror")
    np.testing.assert_allclose(found.detach(), expected, rtol=1e-3)


@pytest.mark.slow
def test_a_blending_onnx_graph_despeckles_amplitude_of_any_size(tmp_path):
    model = tiny_model(BLENDING)
    export_onnx(model, tmp_path / "model.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    for shape in ((48, 40), (37, 70)):
        amplitude = np.random.default_rng(0).rayleigh(20, shape).astype(np.float32)
        (found,) = session.run(["reflectivity"], {"pixels": amplitude[None, None]})
        np.testing.assert_allclose(found[0], model.despeckle(amplitude), rtol=0.01)

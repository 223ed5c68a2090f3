"""One ONNX file of an adapted model takes images of any size."""

import numpy as np
import onnxruntime
import pytest

from sarforge.models.export.onnx_file import export_onnx
from sarforge_eval.adapt import adapt
from sarforge_eval.adapt.auto import choice
from support.labelled import VIT, model_of, speckled, write_chips, write_scenes
from support.models import CONVNET

pytestmark = pytest.mark.slow
QUADTREE = {"trees": 2, "samples": 60, "levels": 2, "theta": 0.9, "psi": 0.8}


def results(model, path, output):
    """ONNX Runtime's and the model's, at sizes that the export has not tried."""
    assert export_onnx(model, path).input == ["batch", 1, "rows", "cols"]
    session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    for shape in ((33, 40), (41, 250)):
        power = 1 + 99.0 * (np.indices(shape).sum(0) // 24 % 2)
        image = np.abs(speckled(power, np.random.default_rng(0)))
        image[:, 3] = np.nan
        (found,) = session.run([output], {"pixels": image[None, None]})
        yield found[0], model.predict(image)[output]


@pytest.mark.parametrize(
    ("network", "settings", "share"),
    [(VIT, {"head": "decoder"}, 0), (CONVNET, {"head": "quadtree", "quadtree": QUADTREE}, 0.002)],
    ids=["decoder on a tiled vit", "quadtree"],
)
def test_maps(tmp_path, network, settings, share):
    scenes = write_scenes(tmp_path, count=1)
    model = adapt(model_of(network), scenes, steps=10, controls="none", **settings).model
    for found, expected in results(model, tmp_path / "m.onnx", "probabilities"):
        assert np.nanstd(expected) > 0.05
        assert (~np.isclose(found, expected, 0, 1e-4, equal_nan=True)).mean() <= share


def test_the_default_head_with_hidden_units_and_its_unfamiliar_layer(tmp_path, monkeypatch):
    monkeypatch.setattr(choice, "CANDIDATES", choice.CANDIDATES[:1] + choice.CANDIDATES[-1:])
    monkeypatch.setattr(choice, "best_trial", lambda trials: trials[-1])
    model = adapt(model_of(CONVNET), write_scenes(tmp_path, count=1), controls="none").model
    assert model.network.head.config.hidden and model.network.head.config.fallback
    export = export_onnx(model, tmp_path / "m.onnx")
    assert export.input == ["batch", 1, "rows", "cols"]
    session = onnxruntime.InferenceSession(tmp_path / "m.onnx", providers=["CPUExecutionProvider"])
    for shape in ((5, 3), (41, 250)):
        power = 1 + 99.0 * (np.indices(shape).sum(0) // 24 % 2)
        image = np.abs(speckled(power, np.random.default_rng(0)))
        image[:, 2] = np.nan
        for name, expected in model.predict(image).items():
            (found,) = session.run([name], {"pixels": image[None, None]})
            np.testing.assert_allclose(found[0], expected, atol=1e-3)
    assert list(export.outputs) == ["probabilities", "unfamiliar"]


def test_classes_of_cropped_chips(tmp_path):
    chips = write_chips(tmp_path / "chips")
    model = adapt(model_of(CONVNET), chips, head="knn", k=3, crop=32, controls="none").model
    for found, expected in results(model, tmp_path / "m.onnx", "class_probabilities"):
        np.testing.assert_allclose(found, expected, atol=1e-4)

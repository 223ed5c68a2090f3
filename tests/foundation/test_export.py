import runpy

import numpy as np
import onnxruntime
import pytest
import timm
import torch

from sarforge.errors import ModelError
from sarforge.models.export import onnx_file
from sarforge.signal.level import pooled_level
from support.models import CONVNET, tiny_model

VIT = {"name": "vit", "width": 16, "depth": 1, "heads": 2, "patch": 4, "image": 16}
GRID = {"stem": [2, 4], "pooling": "grid", "window": 16, "mirror": "cols", "layout": 1.2}
MULTITASK = {
    "name": "multitask",
    "width": 3,
    "levels": 1,
    "classes": 3,
    "segmentation_head": [],
    "height_head": [2],
}


def slc(channels, rows, cols, gain, seed=0):
    """Oversampled speckle, off centre in both axes, with a bright target and a strip of nodata."""
    noise = np.random.default_rng(seed).normal(size=(channels, rows + 1, cols + 1, 2)) @ [1, 1j]
    noise = noise[:, 1:] + noise[:, :-1]
    pixels = (noise[..., 1:] + noise[..., :-1]) * gain
    pixels *= np.exp(2j * np.pi * (0.31 * np.arange(rows)[:, None] - 0.07 * np.arange(cols)))
    pixels[:, 5, 6] *= 30
    pixels[:, :, 0] = 0
    return pixels.astype(np.complex64)


@pytest.fixture
def export(cli, tmp_path):
    def run(model, out, *options):
        model.save(tmp_path / "model")
        return cli("models", "export", tmp_path / "model", "--out", tmp_path / out, *options)

    return run


def run_onnx(path, pixels):
    session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    names = [output.name for output in session.get_outputs()]
    return dict(zip(names, session.run(None, {"pixels": pixels}), strict=True))


@pytest.mark.parametrize(
    "network",
    [VIT, VIT | {"stem": [2, 4], "image": 32}, VIT | GRID],
    ids=["vit", "vit with stem", "mirrored grid with layout"],
)
@pytest.mark.slow
def test_onnx_runtime_reproduces_features_from_raw_amplitude(export, network):
    model = tiny_model(network)
    options = ["--size", "21x26", "--channels", 2, "--output", "embedding", "--output", "features"]
    result = export(model, "m.onnx", *options, "--json").json
    assert result["input"] == ["batch", 2, 21, 26]
    images = np.abs([slc(2, 21, 26, gain, seed) for seed, gain in enumerate([0.04, 1200, 0])])
    images[0, 1, 9, 9] = np.nan
    found = run_onnx(result["path"], images)
    for index, image in enumerate(images):
        np.testing.assert_allclose(found["embedding"][index], model.embed(image), 0, 1e-4)
        for stride, cells in zip(model.network.strides, model.features(image), strict=True):
            np.testing.assert_allclose(found[f"features_{stride}"][index], cells, 0, 1e-4)


@pytest.mark.slow
def test_onnx_runtime_reproduces_every_map_from_an_slc_that_is_off_centre(export, tmp_path):
    model = tiny_model(MULTITASK)
    result = export(model, "folder", "--format", "onnx", "--size", "48x40", "--json").json
    images = np.stack([slc(1, 48, 40, gain, seed) for seed, gain in enumerate([0.04, 1200, 0])])
    found = run_onnx(result["path"], np.stack([images.real, images.imag], axis=-1))
    assert np.isfinite(found["embedding"]).all() and np.isnan(found["height_m"][2]).all()
    for index, image in enumerate(images[:2]):
        np.testing.assert_allclose(found["embedding"][index], model.embed(image), 0, 1e-4)
        maps = {n: m[0].numpy() for n, m in model.network.predict(model.prepare(image)).items()}
        maps = {name: np.where(image != 0, values, np.nan) for name, values in maps.items()}
        reflectivity = maps.pop("reflectivity") * pooled_level([image]) ** 2
        np.testing.assert_allclose(found["reflectivity"][index], reflectivity, 1e-3)
        for name in ("probabilities", "height_m"):
            np.testing.assert_allclose(found[name][index], maps[name], 0, 1e-4)
    assert b"sarforge/export/graph.py" not in (tmp_path / "folder" / "model.onnx").read_bytes()


def test_a_convnet_keeps_a_fixed_level_and_a_wrong_graph_is_not_written(export, monkeypatch):
    model, image = tiny_model(CONVNET | {"channels": 3}), np.abs(slc(2, 16, 16, 30))
    path = export(model, "m.onnx", "--level", 5, "--channels", 2, "--size", 16, "--json").json[
        "path"
    ]
    found = run_onnx(path, image[None])["embedding"][0]
    np.testing.assert_allclose(found, model.embed(image, level=5), 0, 1e-4)
    assert np.abs(found - model.embed(image)).max() > 1e-3

    monkeypatch.setattr(onnx_file, "_convert", lambda _: onnx_file.onnx.load(path))
    with pytest.raises(ModelError, match="ONNX Runtime differs"):
        onnx_file.export_onnx(model, f"{path}.2", (16, 16), channels=2, level=6)
    assert not onnx_file.storage.exists(f"{path}.2")
    # A graph that does not follow the input's size fails the check, and the training size is used.
    assert onnx_file.export_onnx(model, f"{path}.3", channels=2, level=5).input[2:] == [16, 16]


@pytest.mark.parametrize(
    "changes", [{}, {"pooling": "mean", "channels": 4}, {"image": None}], ids=str
)
def test_plain_timm_reproduces_features_at_any_size(export, changes):
    model = tiny_model(VIT | changes)
    folder = export(model, "for timm", "--json").json["path"]
    plain = timm.create_model(f"local-dir:{folder}", pretrained=True).eval()
    preprocess = runpy.run_path(f"{folder}/preprocess.py")["preprocess"]
    holed = np.abs(slc(2, 21, 34, 0.04))
    holed[0, 3, 3] = np.nan
    for image in (slc(1, 16, 16, 1200)[0], holed, np.abs(slc(1, 9, 9, 2)).astype(np.uint8)):
        with torch.no_grad():
            features = plain(preprocess(image)).mean(0).numpy()
        np.testing.assert_allclose(features, model.embed(image), 0, 1e-4)


@pytest.mark.parametrize(
    ("network", "out", "options", "message"),
    [
        (CONVNET, "timm", [], "Use --format onnx"),
        (VIT | {"stem": [2]}, "timm", [], "with a convolutional stem"),
        (VIT, "timm", ["--size", "32"], "need --format onnx"),
        (VIT, "model", [], "exists already"),
        (CONVNET, "m.onnx", ["--size", "large"], "is not a size"),
        (CONVNET, "m.onnx", ["--size", "100000"], "2 to 1024"),
        (CONVNET, "m.onnx", ["--level", "0"], "positive"),
        (CONVNET, "m.onnx", ["--output", "embeding"], "Did you mean 'embedding'"),
        (CONVNET | {"channels": 2}, "m.onnx", ["--channels", "3"], "at most 2"),
    ],
)
def test_an_impossible_export_writes_nothing(export, tmp_path, network, out, options, message):
    assert message in export(tiny_model(network), out, *options).error
    assert [path.name for path in tmp_path.iterdir()] == ["model"]

import os
import zipfile

import numpy as np
import pytest
import torch

import sarforge
from sarforge.errors import ModelError
from sarforge.models.import_merlin import import_merlin


@pytest.fixture
def wheel():
    if not (path := os.environ.get("SARFORGE_MERLIN_WHEEL")):
        pytest.skip(
            "set SARFORGE_MERLIN_WHEEL to the file of `pip download --no-deps deepdespeckling`"
        )
    return path


def test_the_spotlight_weights_score_as_their_authors_code_does(wheel, real_data, cli, tmp_path):
    out, scene = tmp_path / "merlin", real_data / "scenes/terrasarx/spotlight.npy"
    assert "Dalsasso" in cli("models", "import", wheel, "--out", out, "--json").json["credit"]
    assert not sarforge.load(out).info.data_is_known
    rows = cli("eval", "despeckle", "--model", out, "--data", scene, "--json").json["results"]
    ours = next(row for row in rows if row["features"] == "model")
    assert ours["held_out_nll"] == pytest.approx(0.450, abs=0.003)
    image = sarforge.read(scene)
    assert np.mean(image.intensity() / sarforge.load(out).despeckle(image)) == pytest.approx(
        0.92, abs=0.02
    )
    assert "not empty" in cli("models", "import", wheel, "--out", out).error


def test_a_weight_file_gives_the_same_model_as_the_wheel(wheel, tmp_path):
    folder = "deepdespeckling/merlin/saved_models"
    zipfile.ZipFile(wheel).extractall(
        tmp_path, [f"{folder}/{name}.pth" for name in ("stripmap", "sentinel_tops")]
    )
    models = import_merlin(tmp_path / folder / "stripmap.pth"), import_merlin(wheel, "stripmap")
    torch.testing.assert_close(*(model.network.state_dict() for model in models))
    with pytest.raises(ModelError, match="--variant"):
        import_merlin(tmp_path / folder / "sentinel_tops.pth")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (torch.nn.Identity(), "more than plain tensors"),
        ([torch.ones(1)], "not a table"),
        ({"enc0.weight": torch.ones(1)}, "not those of the published"),
        (b"text", "neither a wheel nor"),
    ],
)
def test_other_files_are_refused(content, cause, tmp_path):
    path = tmp_path / "spotlight.pth"
    path.write_bytes(content) if isinstance(content, bytes) else torch.save(content, path)
    with pytest.raises(ModelError, match=f"spotlight.pth.*{cause}"):
        import_merlin(path)

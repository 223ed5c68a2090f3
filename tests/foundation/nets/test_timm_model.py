import socket

import huggingface_hub.constants
import numpy as np
import pytest
import timm
import torch
from safetensors.torch import save_file

from sarforge.errors import ModelError
from sarforge_eval.models import load_model


@pytest.mark.parametrize("name", ["test_resnet", "test_vit"])
def test_a_timm_model_gives_a_map_for_each_stride(name):
    model = load_model(f"timm:{name}:random")
    image = np.random.default_rng(0).rayleigh(size=(2, 70, 50))
    sizes = [maps.shape[1:] for maps in model.features(image)]
    assert sizes == [(-(-70 // stride), -(-50 // stride)) for stride in model.network.strides]
    assert not np.allclose(model.embed(image), model.untrained().embed(image))


def test_local_weights_are_loaded_and_their_data_counts_as_unknown(tmp_path):
    weights = timm.create_model("test_resnet").state_dict()
    save_file(weights, file := tmp_path / "weights.safetensors")
    model = load_model(f"timm:test_resnet:{file}")
    assert torch.equal(
        model.network.backbone.layer1[0].conv1.weight, weights["layer1.0.conv1.weight"]
    )
    assert not model.info.data_is_known
    with pytest.raises(ModelError, match="not weights for test_vit"):
        load_model(f"timm:test_vit:{file}")


def test_missing_weights_offline_say_what_to_do(tmp_path, monkeypatch):
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", True)
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path))
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: pytest.fail("went online"))
    with pytest.raises(ModelError, match=r"not in the cache.*timm:test_resnet:random"):
        load_model("timm:test_resnet")
    with pytest.raises(ModelError, match="timm has no model 'resnet19'"):
        load_model("timm:resnet19")

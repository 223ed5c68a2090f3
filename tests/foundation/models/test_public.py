"""Stock public models, by name and from folders."""

import json
import socket
import time
from pathlib import Path

import huggingface_hub.constants
import numpy as np
import pytest
import timm
import torch
import torch.nn.functional as F
from safetensors.torch import load_file

import sarforge
from sarforge.errors import ModelError, SarforgeError
from sarforge.models import dinov2
from sarforge.models.hub import WEIGHTS, hub_file
from sarforge.models.public import load_timm
from sarforge.nets.backbones.public_model import resized
from support.public import DINOV2, RESNET, cached, write_timm_folder

IMAGE = np.random.default_rng(0).rayleigh(size=(4, 40, 56)).astype(np.float32)


@pytest.fixture
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path / "hub"))
    return tmp_path / "hub"


def slow_dinov2(weights, picture):
    """The tokens after blocks 3, 6, 9 and 12, straight from transformers' names, at 518²'s grid."""

    def layer(function, name, *inputs, **options):
        return function(*inputs, weights[f"{name}.weight"], weights[f"{name}.bias"], **options)

    def norm(name, tokens):
        return layer(F.layer_norm, name, tokens, [384], eps=1e-6)

    cells = layer(F.conv2d, "embeddings.patch_embeddings.projection", picture, stride=14)
    places = weights["embeddings.position_embeddings"][0]
    grid = places[1:].T.reshape(1, 384, 37, 37)
    cells = cells + F.interpolate(grid, cells.shape[2:], mode="bicubic", antialias=True)
    tokens = torch.cat([weights["embeddings.cls_token"][0] + places[:1], cells[0].flatten(1).T])
    for index in range(12):
        block = f"encoder.layer.{index}"
        normed = norm(f"{block}.norm1", tokens)
        query, key, value = (
            layer(F.linear, f"{block}.attention.attention.{part}", normed).view(-1, 6, 64)
            for part in ("query", "key", "value")
        )
        shares = (torch.einsum("qhd,khd->hqk", query, key) / 8).softmax(2)
        mixed = torch.einsum("hqk,khd->qhd", shares, value).flatten(1)
        mixed = layer(F.linear, f"{block}.attention.output.dense", mixed)
        tokens = tokens + weights[f"{block}.layer_scale1.lambda1"] * mixed
        hidden = F.gelu(layer(F.linear, f"{block}.mlp.fc1", norm(f"{block}.norm2", tokens)))
        mixed = layer(F.linear, f"{block}.mlp.fc2", hidden)
        tokens = tokens + weights[f"{block}.layer_scale2.lambda1"] * mixed
        if index % 3 == 2:
            yield norm("layernorm", tokens)[1:].T.unflatten(1, cells.shape[2:])


def test_dinov2_gives_four_of_its_blocks_at_stride_8():
    model = sarforge.load(cached(DINOV2))
    colours = (torch.from_numpy(IMAGE[[0, 1, 0]]).log() / 1.2).clamp(-2, 2)[None]
    picture = F.interpolate(colours, scale_factor=14 / 8, mode="bilinear")
    expected = torch.cat([*slow_dinov2(load_file(hub_file(DINOV2, WEIGHTS)), picture)])
    (maps,) = model.features(IMAGE[:2], level=1)
    np.testing.assert_allclose(maps, expected, atol=2e-3)
    assert model.info.public_weights == f"hf:{DINOV2}" and "Apache-2.0" in model.info.credit


def test_every_name_of_the_hubs_resnet_gives_timms_middle_layers():
    cached(RESNET)
    theirs = timm.create_model("resnet18").eval()
    theirs.load_state_dict(load_file(file := hub_file(RESNET, WEIGHTS)))
    picture = (torch.from_numpy(IMAGE[:3, :32, :48]).log() / 1.2).clamp(-3, 3)[None]
    with torch.no_grad():
        expected = theirs.forward_intermediates(picture, [1, 2, 3], intermediates_only=True)
    for ref in ("timm:resnet18", f"hf:{RESNET}", f"timm:hf-hub:{RESNET}", Path(file).parent):
        model = sarforge.load(ref)
        maps = model.network.pyramid(torch.from_numpy(IMAGE[None, :3, :32, :48]))
        torch.testing.assert_close(maps, expected, atol=1e-4, rtol=1e-4)
        assert "Apache-2.0" in model.info.credit and not model.info.data_is_known


@pytest.mark.parametrize(
    ("config", "name", "sizes"),
    [
        ((768, 12, 12, {}), "vit_base_patch14_dinov2", {}),
        ((1536, 40, 24, {"use_swiglu_ffn": True}), "vit_giant_patch14_dinov2", {}),
        ((1024, 24, 16, {"num_register_tokens": 4}), "vit_large_patch14_reg4_dinov2", {}),
        ((384, 12, 6, {"image_size": 224}), "vit_small_patch14_dinov2", {"img_size": 224}),
    ],
)
def test_other_sizes_of_dinov2_have_timms_names(config, name, sizes):
    keys = ("hidden_size", "num_hidden_layers", "num_attention_heads")
    assert dinov2.architecture(dict(zip(keys, config, strict=False)) | config[3]) == (name, sizes)
    assert timm.is_model(name)


def test_a_folder_is_a_model_for_every_command(tmp_path, cli, monkeypatch):
    monkeypatch.setenv("SARFORGE_CACHE", str(tmp_path / "cache"))
    weights = write_timm_folder(tmp_path / "m", card="---\nlicense: cc-by-nc-4.0\n---\n")
    backbone = sarforge.backbone(tmp_path / "m")
    assert backbone.feature_info.reduction() == [4, 8, 16]
    assert torch.equal(backbone.network.backbone.conv1[0].weight, weights["conv1.0.weight"])
    assert "forbids commercial use" in cli("models", "show", tmp_path / "m").stdout
    cli(
        "models",
        "pull",
        "timm:test_resnet:" + str(tmp_path / "m" / WEIGHTS),
        "--out",
        tmp_path / "c",
    )
    copy, original = (sarforge.load(tmp_path / name).embed(IMAGE) for name in "cm")
    np.testing.assert_array_equal(copy, original)


def test_a_licence_that_nobody_stated_is_not_made_up(tmp_path):
    write_timm_folder(tmp_path)
    assert "No licence is stated" in sarforge.load(tmp_path).info.credit


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"architecture": "test_vit"}, "not weights for test_vit: it has '"),
        ({"model_type": "bert"}, "a 'bert' model"),
        ({"model_type": "dinov2"}, "incomplete"),
        (
            {"architecture": "test_resnet", "model_args": {"checkpoint_path": "a"}},
            "checkpoint_path",
        ),
        ({"architecture": "test_resnet", "model_args": {"in_chans": 1}}, "colour"),
    ],
)
def test_a_folder_that_does_not_suit_is_refused_with_the_cause(config, message, tmp_path):
    write_timm_folder(tmp_path)
    (tmp_path / "config.json").write_text(json.dumps(config))
    with pytest.raises(SarforgeError, match=message):
        sarforge.load(tmp_path)


def test_a_cached_model_loads_without_the_hub(empty_cache, monkeypatch):
    repository = empty_cache / "models--team--net"
    write_timm_folder(repository / "snapshots" / ("a" * 40), card="---\nlicense: mit\n---\n")
    (repository / "refs").mkdir()
    (repository / "refs/main").write_text("a" * 40)
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", False)
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: pytest.fail("went online"))
    assert sarforge.load("hf:team/net").info.credit == "Weights of team/net. Licence: mit."


def test_a_hub_that_is_away_is_reported_at_once_with_the_way_to_use_files(empty_cache, monkeypatch):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        template = f"http://127.0.0.1:{closed.getsockname()[1]}/{{repo_id}}/{{filename}}"
        monkeypatch.setattr(huggingface_hub.constants, "HUGGINGFACE_CO_URL_TEMPLATE", template)
        monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", False)
        monkeypatch.setattr(time, "sleep", lambda _: pytest.fail("waited to try again"))
        with pytest.raises(ModelError, match=r"ConnectError.*--local-dir FOLDER"):
            sarforge.load(f"hf:{DINOV2}")
    with pytest.raises(ModelError, match="write hf:OWNER/NAME"):
        sarforge.load("hf:../dinov2")


def test_the_one_channel_network_is_still_timms_last_layer(tmp_path):
    weights, theirs = write_timm_folder(tmp_path), timm.create_model("test_resnet", num_classes=0)
    theirs.eval().load_state_dict(weights, strict=False)
    network = load_timm(f"timm:test_resnet:{tmp_path / WEIGHTS}").network
    pixels = torch.from_numpy(IMAGE[:, None])
    picture = (network.config.scaling(pixels) - network.mean) / network.std
    torch.testing.assert_close(network.embed(pixels), theirs(picture))


@pytest.mark.parametrize("shape", [(9, 70), (16, 16), (33, 5)])
def test_resizing_is_torchs_antialiased_one(shape):
    maps = torch.rand(1, 2, *shape)
    expected = F.interpolate(maps, (16, 12), mode="bilinear", antialias=True)
    torch.testing.assert_close(resized(maps, 16, 12), expected)

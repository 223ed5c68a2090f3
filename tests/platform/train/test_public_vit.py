"""Plain SAFE's ViT starts from a public one."""

import pytest
import torch
import torch.nn.functional as F

from sarforge.errors import ModelError
from sarforge.methods import build_method
from sarforge.methods.base import DataSummary
from sarforge.models.checkpoint import Checkpoint
from sarforge_platform.recipe import load_recipe
from sarforge_platform.train.initial import read_initial, with_public_stem
from sarforge_platform.train.warm_start import warm_start
from support.models import tiny_model
from support.public import DINOV2, cached

SIZES = {"embed_dim": 32, "depth": 2, "num_heads": 2, "img_size": 112}


def started(public, *overrides):
    recipe = load_recipe("safe", ["method.network={width: 32, depth: 2, heads: 2}", *overrides])
    method = build_method(recipe.method, DataSummary(100, 1))
    warm_start(method, Checkpoint(public.info, public.network.state_dict()), "public")
    return method.frozen().eval()


@pytest.mark.parametrize("size", ["vit_small_patch14_dinov2", "vit_tiny_patch16_224"])
def test_the_converted_network_gives_the_public_models_tokens(size, caplog):
    public = tiny_model({"name": "public", "model": "vit_small_patch14_dinov2", "sizes": SIZES})
    for name, weight in public.network.state_dict().items():
        weight += name.endswith("gamma") * 0.7
    torch.manual_seed(0)
    pixels = F.interpolate(torch.randn(1, 1, 12, 12) * 0.7, 64, mode="bicubic").exp()
    (ours,) = started(public, f"method.network.size={size}").pyramid(pixels)
    last_block = public.network.pyramid(pixels)[0][:, -32:]
    assert F.cosine_similarity(ours, last_block).mean() > 0.98
    assert not caplog.records


def test_what_does_not_carry_over_is_named(caplog):
    name = "vit_small_patch14_reg4_dinov2"
    public = tiny_model({"name": "public", "model": name, "sizes": SIZES})
    started(public, "method.network.depth=3")
    assert "start untrained: blocks.2" in caplog.text and "reg_token" in caplog.text
    with pytest.raises(ModelError, match=f"size={name}"):
        started(public, "method.network.width=64")


def test_the_published_recipe_takes_dinov2_whole(tmp_path, caplog):
    recipe = with_public_stem(load_recipe("safe", [f"train.init={cached(DINOV2)}"]), tmp_path)
    method = build_method(recipe.method, DataSummary(100, 1))
    warm_start(method, initial := read_initial(recipe.train.init, tmp_path), recipe.train.init)
    name = "backbone.blocks.11.ls2.gamma"
    assert torch.equal(method.frozen().state_dict()[name], initial.weights[name])
    assert not caplog.records

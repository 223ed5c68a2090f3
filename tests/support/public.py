"""Public models for tests: the real ones from the hub's cache, and tiny ones in folders."""

import json
import os

import pytest
import timm
import torch
from safetensors.torch import save_file

from sarforge.models.hub import is_cached

DINOV2, RESNET = "facebook/dinov2-small", "timm/resnet18.a1_in1k"


def cached(repository):
    """The model's reference. CI must have it in the cache; elsewhere the test is skipped."""
    if not is_cached(repository):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(
            f"run `sarforge models pull hf:{repository}` first"
        )
    return f"hf:{repository}"


def write_timm_folder(folder, name="test_resnet", card="", **config):
    """As timm's hub holds a model. Returns its weights."""
    folder.mkdir(parents=True, exist_ok=True)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(5)
        weights = timm.create_model(name).state_dict()
    save_file(weights, folder / "model.safetensors")
    (folder / "config.json").write_text(json.dumps({"architecture": name, **config}))
    if card:
        (folder / "README.md").write_text(card)
    return weights

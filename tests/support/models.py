"""Tiny frozen models with random weights."""

import torch

from sarforge.models.checkpoint import ModelInfo, TrainingData
from sarforge.models.frozen import FrozenModel
from sarforge.nets import build_network

CONVNET = {"name": "convnet", "widths": [2, 4]}
PYRAMID_VIT = {
    "name": "pyramid-vit",
    "stem": [4, 8, 8, 8],
    "width": 8,
    "heads": 2,
    "decoder": 8,
    "neck": [16, 8],
    "window": 32,
}


def tiny_model(network=CONVNET, seed=0, **info):
    """Every weight and statistic is moved off its initial value, as training would."""
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        torch.manual_seed(seed)
        built = build_network(network)
        for values in built.state_dict().values():
            if values.is_floating_point():
                values += 0.05 * torch.randn_like(values)
        for name, values in built.state_dict().items():
            if name.endswith("covariance"):
                values.copy_(values @ values.T)
    sensors = {"x-band": {"kind": "complex", "channels": 1, "level": 37.5, "samples": 1200}}
    defaults = {
        "method": "safe",
        "patch": 16,
        "steps": 7,
        "recipe": {"train": {"steps": 7, "seed": seed}},
        "data": [TrainingData(digest="d1g35t", samples=1200, sensors=sensors)],
    }
    config = built.config.model_dump(mode="json")
    return FrozenModel(built, ModelInfo(network=config, **defaults | info), b"prints")

"""A stored sample of each network: a tiny checkpoint, and what it gave when it was released.

    python tests/support/network_samples.py NAME...

writes the samples of those names with the installed code. Never write one again after a release.
A network whose least size is still large stores no weights, and has them made from a seed.
"""

import json
import shutil
import sys
import zlib
from pathlib import Path

import numpy as np
import torch

import sarforge
from sarforge.models.frozen import FrozenModel
from sarforge.models.info import ModelInfo
from sarforge.nets import build_network

FOLDER = Path(__file__).parents[1] / "formats/networks-v1"
_MOST_STORED_BYTES, _MOST_STORED_VALUES = 2**18, 1000
_PYRAMID = {"stem": [4, 8, 8, 8], "width": 8, "heads": 2, "decoder": 8, "window": 32}
_VIT = {"width": 16, "depth": 2, "heads": 2, "image": 32}
_DINOV2 = {"embed_dim": 16, "depth": 8, "num_heads": 2, "img_size": 56}
_JOINT = {"stem": [4, 8, 8, 8], "heads": 2, "decoder": [8, 8]}
_CONVNET = {"name": "convnet", "widths": [2, 4]}
CONFIGS = {
    "vit": {"name": "vit", **_VIT},
    "vit-stem": {"name": "vit", **_VIT, "stem": [4, 8], "pooling": "grid", "window": 16},
    "pyramid-vit": {"name": "pyramid-vit", **_PYRAMID, "neck": [16, 8]},
    "pyramid-vit-public": {"name": "pyramid-vit", **_PYRAMID, "public_stem": "test_resnet"},
    "convnet": _CONVNET,
    "timm": {"name": "timm", "model": "test_resnet"},
    "timm-vit": {"name": "timm", "model": "test_vit"},
    "public": {"name": "public", "model": "test_resnet"},
    "public-vit": {"name": "public", "model": "vit_small_patch14_dinov2", "sizes": _DINOV2},
    "unet": {"name": "unet", "width": 4, "levels": 2},
    "despeckler": {"name": "despeckler", "width": 4, "levels": 2},
    "despeckler-blend": {
        "name": "despeckler",
        "width": 4,
        "levels": 2,
        "blend": True,
        "input": "amplitude",
    },
    "multitask": {
        "name": "multitask",
        "width": 4,
        "levels": 2,
        "segmentation_head": [4],
        "height_head": [4],
    },
    "adapted-boxes": {
        "name": "adapted-boxes",
        "channels": 2,
        "backbone": {"name": "pyramid-vit", **_PYRAMID, "neck": [16, 8]},
        "features": {4: 96, 8: 120, 16: 96},
        "class_count": 2,
        "largest": 20,
    },
    "joint-vit": {"name": "joint-vit", **_JOINT, "taught": 8, "neck": [16, 8], "window": 32},
    "adapted-pixels": {
        "name": "adapted-pixels",
        "channels": 2,
        "backbone": _CONVNET,
        "margin": 16,
        "head": {
            "strides": [1, 4, 8, 16, 4, 4],
            "widths": [10, 4, 4, 4, 4, 8],
            "class_count": 3,
            "hidden": 4,
            "dimensions": 3,
        },
    },
    "im2height": {"name": "im2height", "widths": [4, 8]},
    **{
        name: {"name": name, "width": 8, "resnet": "resnet18"}
        for name in ("lanet", "fcn-se", "deeplabv3", "pspnet")
    },
}


def _seeded(info):
    """NumPy's RandomState gives the same numbers in every version."""
    network = build_network(info.network)
    for name, values in network.state_dict().items():
        if values.is_floating_point():
            draws = np.random.RandomState(zlib.crc32(name.encode()))
            noise = torch.from_numpy(draws.uniform(-1, 1, values.shape))
            if name.endswith("covariance"):
                values.copy_(noise @ noise.mT / len(noise) + torch.eye(len(noise)))
            elif values.ndim > 1:
                values.copy_(noise * (3 / values[0].numel()) ** 0.5)
            else:
                values.copy_(0.2 * noise + name.endswith(("weight", "running_var", "gamma")))
    return FrozenModel(network, info)


def load_sample(name):
    if (FOLDER / name / "config.json").exists():
        return sarforge.load(FOLDER / name)
    saved = json.loads((FOLDER / name / "seeded.json").read_text())
    model = _seeded(ModelInfo(**saved["info"]))
    assert _shapes_checksum(model) == saved["shapes"], "its weights' names or shapes have changed"
    return model


def _shapes_checksum(model):
    shapes = sorted((name, *w.shape) for name, w in model.network.state_dict().items())
    return zlib.crc32(json.dumps(shapes).encode())


def outputs_of(model):
    """An even sample of everything that the model gives for a speckled pair of channels."""
    noise = np.random.RandomState(0).standard_normal((2, 2, 41, 70))
    bright = 1 + 5 * (np.arange(70) // 9 % 3 == 0) * (np.arange(41)[:, None] > 15)
    image = ((noise[0] + 1j * noise[1]) * bright).astype(np.complex64)
    found = {"embedding": model.embed(image, level=1.5)}
    if model.network.strides:
        found |= {f"features_{i}": m for i, m in enumerate(model.features(image, level=1.5))}
    if "boxes" in model.network.outputs:
        with torch.no_grad():
            maps = model.network.predict(torch.from_numpy(np.abs(image))[None])
        found |= {name: values.numpy() for name, values in maps.items()}
    elif model.network.outputs:
        found |= model.predict(image, level=1.5)
    return {k: v.ravel()[:: 1 + 2 * (v.size // _MOST_STORED_VALUES)] for k, v in found.items()}


def write_sample(name):
    config = build_network(CONFIGS[name]).config.model_dump(mode="json")
    model, folder = _seeded(ModelInfo(network=config, method="sample")), FOLDER / name
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    if sum(w.nbytes for w in model.network.state_dict().values()) <= _MOST_STORED_BYTES:
        model.save(folder)
        (folder / "README.md").unlink()
    else:
        saved = {"info": model.info.model_dump(), "shapes": _shapes_checksum(model)}
        (folder / "seeded.json").write_text(json.dumps(saved, indent=2))
    np.savez(folder / "outputs.npz", **outputs_of(model))


if __name__ == "__main__":
    for each in sys.argv[1:]:
        write_sample(each)

"""A folder that `timm.create_model("local-dir:FOLDER", pretrained=True)` loads."""

import inspect
import json
from typing import Any

import safetensors.torch

from sarforge import storage
from sarforge.data import nearest_level
from sarforge.errors import ModelError
from sarforge.io import nodata
from sarforge.models.card import model_card
from sarforge.models.frozen import FrozenModel
from sarforge.signal.scaling import LogScaling

_PREPROCESS = '''

FLOOR_DB, CEILING_DB, MULTIPLE, CHANNELS = {floor_db}, {ceiling_db}, {multiple}, {channels}
TRAINING_LEVELS = {levels}
POLARISATIONS = {layouts}


def preprocess(image, level=None):
    """`image` is (rows, cols) or (channels, rows, cols): complex, or linear amplitude.

    Azimuth runs down the rows, and channels are in an order of POLARISATIONS, if it has any.
    `level` is by default the nearest of TRAINING_LEVELS. If none is near, it is the image's own
    geometric mean amplitude, and a crop differs from its scene: give all images one level then.
    A one-channel model gets each polarisation as an image of the batch: average their features.
    """
    import torch

    amplitude = np.abs(np.asarray(image) * 1.0).reshape(-1, *np.shape(image)[-2:])
    if 1 < CHANNELS < len(amplitude):
        raise ValueError(f"This model takes at most {{CHANNELS}} channels.")
    valid = valid_pixels(amplitude, ~np.ma.getmaskarray(image).reshape(amplitude.shape).any(0))
    amplitude = np.where(valid, amplitude, 0).astype(np.float64)
    if level is None:
        level = np.exp(np.log(amplitude[amplitude > 0]).mean()) if amplitude.any() else 1.0
        level = nearest_level(level, TRAINING_LEVELS)[0]
    amplitude = filled(amplitude, valid[None])
    scaled = 20 * np.log10(1 + amplitude / level * 10 ** (FLOOR_DB / 20)) / (FLOOR_DB + CEILING_DB)
    padding = [(0, 0), *((0, -side % MULTIPLE) for side in scaled.shape[1:])]
    scaled = torch.from_numpy(np.pad(scaled, padding, mode="symmetric")).float()
    if CHANNELS == 1:
        return scaled[:, None]
    return scaled[None, [channel % len(scaled) for channel in range(CHANNELS)]]
'''
_USAGE = """\
import timm
from preprocess import preprocess  # in this folder; timm's own transforms are for photographs

model = timm.create_model("local-dir:.", pretrained=True).eval()
features = model(preprocess(image)).mean(0)"""


def export_timm(model: FrozenModel, uri: storage.Uri) -> list[str]:
    """Returns the names of the files written."""
    network: Any = model.network
    scaling = getattr(network.config, "scaling", None)
    if not getattr(network, "timm_name", None) or not isinstance(scaling, LogScaling):
        stem = " with a convolutional stem" if getattr(network.config, "stem", None) else ""
        raise ModelError(
            f"Plain timm cannot build this {network.config.name} network{stem}. Use --format onnx."
        )
    channels, side = network.config.channels, network.timm_arguments["img_size"]
    config = {
        "architecture": network.timm_name.partition(".")[0],
        "num_classes": 0,
        "model_args": network.timm_arguments,
        "pretrained_cfg": {
            "input_size": [channels, side, side],
            "fixed_input_size": False,
            "mean": [0.0] * channels,
            "std": [1.0] * channels,
            "num_classes": 0,
        },
    }
    weights = {n: w.cpu().contiguous().clone() for n, w in network.backbone.state_dict().items()}
    constants = scaling.model_dump() | {
        "multiple": network.multiple,
        "channels": channels,
        "levels": [float(level) for level in model.preprocessor.levels.candidates.values()],
        "layouts": [names for names in model.preprocessor.channels.layouts if all(names)],
    }
    rules = "\n\n".join(map(inspect.getsource, (nodata, nearest_level)))
    files = {
        "model.safetensors": safetensors.torch.save(weights),
        "preprocess.py": (rules + _PREPROCESS.format(**constants)).encode(),
        "README.md": model_card(model.info, usage=_USAGE).encode(),
        "config.json": json.dumps(config, indent=2).encode(),
    }
    for name, content in files.items():
        storage.write_bytes(storage.join(uri, name), content)
    return list(files)

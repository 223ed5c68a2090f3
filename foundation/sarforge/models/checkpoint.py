"""The frozen checkpoint: safetensors and JSON, with nothing to unpickle (see docs/models.md)."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass

import safetensors.torch
from safetensors import SafetensorError
from torch import Tensor

from sarforge import storage
from sarforge.core.records import parse_record
from sarforge.errors import ModelError, NotFoundError
from sarforge.models.card import model_card
from sarforge.models.info import FORMAT_VERSION, ModelInfo
from sarforge.models.info import TrainingData as TrainingData

CONFIG, WEIGHTS, CARD, FINGERPRINTS = (
    "config.json",
    "model.safetensors",
    "README.md",
    "fingerprints.bin",
)


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """A frozen model's files, in memory."""

    info: ModelInfo
    weights: Mapping[str, Tensor]
    fingerprints: bytes = b""
    """Of the source images it was trained on, one after another, for the leakage audit."""


def write_checkpoint(uri: storage.Uri, checkpoint: Checkpoint) -> None:
    """config.json goes last, and a folder without it is not a checkpoint."""
    weights = {
        name: w.detach().cpu().contiguous().clone() for name, w in checkpoint.weights.items()
    }
    files = {WEIGHTS: safetensors.torch.save(weights), FINGERPRINTS: checkpoint.fingerprints}
    sha256 = {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}
    info = checkpoint.info.model_copy(update={"sha256": sha256})
    files |= {CARD: model_card(info).encode(), CONFIG: info.model_dump_json(indent=2).encode()}
    for name, content in files.items():
        storage.write_bytes(storage.join(uri, name), content)


def read_info(uri: storage.Uri) -> ModelInfo:
    """A checkpoint's config.json, without its weights."""
    location = storage.join(uri, CONFIG)
    return parse_record(
        ModelInfo, storage.read_bytes(location), location, FORMAT_VERSION, ModelError
    )


def read_checkpoint(uri: storage.Uri) -> Checkpoint:
    """From its folder. A damaged file raises a `ModelError` that names it."""
    info = read_info(uri)

    def damaged(name: str, cause: str) -> ModelError:
        location = storage.redact(storage.join(uri, name))
        return ModelError(f"{location}: {cause}. Copy or pull the model again.")

    def verified(name: str) -> bytes:
        try:
            content = storage.read_bytes(storage.join(uri, name))
        except NotFoundError:
            raise damaged(name, "missing") from None
        if hashlib.sha256(content).hexdigest() != info.sha256.get(name):
            raise damaged(name, f"corrupt, since its checksum differs from the one in {CONFIG}")
        return content

    try:
        weights = safetensors.torch.load(verified(WEIGHTS))
    except SafetensorError as error:
        raise damaged(WEIGHTS, f"corrupt ({error})") from None
    return Checkpoint(info, weights, verified(FINGERPRINTS))

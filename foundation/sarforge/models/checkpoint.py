"""The frozen checkpoint: safetensors and JSON, with nothing to unpickle (see docs/models.md)."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import safetensors.torch
from pydantic import BaseModel
from safetensors import SafetensorError
from torch import Tensor

from sarforge import storage
from sarforge.core.records import parse_record
from sarforge.errors import ModelError, NotFoundError
from sarforge.models.card import model_card
from sarforge.version import VERSION

FORMAT_VERSION = 1
CONFIG, WEIGHTS, CARD, FINGERPRINTS = (
    "config.json",
    "model.safetensors",
    "README.md",
    "fingerprints.bin",
)


class TrainingData(BaseModel):
    digest: str
    """Of the shard set."""
    samples: int
    sensors: dict[str, dict[str, Any]]
    """For each sensor: kind, channels, level and samples."""


class ModelInfo(BaseModel):
    """The content of config.json."""

    format_version: int = FORMAT_VERSION
    network: dict[str, Any]
    """The network's config, log scaling included."""
    level_rule: str = "geometric-mean-amplitude"
    """What pixels are divided by before the network sees them."""
    method: str
    patch: int | None = None
    """Side of the images that the network saw in training."""
    classes: tuple[str, ...] = ()
    steps: int = 0
    recipe: dict[str, Any] = {}
    data: tuple[TrainingData, ...] = ()
    """All it was trained on, a warm start's data first."""
    data_is_known: bool = True
    """False if the weights come, even in part, from training that SARForge has no record of."""
    credit: str | None = None
    """Authors and licence of imported weights."""
    code_version: str = VERSION
    sha256: dict[str, str] = {}
    """Of the weights and the fingerprints, by file name."""


@dataclass(frozen=True, eq=False)
class Checkpoint:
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
    location = storage.join(uri, CONFIG)
    return parse_record(
        ModelInfo, storage.read_bytes(location), location, FORMAT_VERSION, ModelError
    )


def read_checkpoint(uri: storage.Uri) -> Checkpoint:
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

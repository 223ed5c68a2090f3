"""The manifest of a shard set. It is written last, so a set is whole or invisible."""

import hashlib
import json
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator

from sarforge import storage
from sarforge.core.records import parse_record
from sarforge.data.shards.sample import LABEL_LAYERS
from sarforge.errors import DataError, NotFoundError

FORMAT_VERSION = 1
MANIFEST = "manifest.json"


class ShardInfo(BaseModel):
    """One tar file. Its samples share a sensor and have the same optional layers."""

    model_config = ConfigDict(frozen=True)

    path: str
    """Relative to the shard set."""
    sensor: str
    samples: int = Field(gt=0)
    bytes: int
    sha256: str
    layers: tuple[str, ...] = ()
    crc32: int | None = None
    """Training checks this if it is given: many CPUs spend longer on SHA-256 than on all else."""

    @field_validator("path")
    @classmethod
    def _stays_inside(cls, path: str) -> str:
        if path.startswith("/") or ".." in path.split("/"):
            raise ValueError("a shard's path must stay inside its shard set.")
        return path

    @property
    def is_labelled(self) -> bool:
        return any(layer in LABEL_LAYERS for layer in self.layers)


class SensorInfo(BaseModel):
    model_config = ConfigDict(frozen=True)

    kind: Literal["complex", "amplitude"]
    channels: int
    """The most that any sample has."""
    level: float = Field(gt=0)
    """Geometric mean amplitude; training divides pixels by it."""
    leak: float | None = None
    """Correlation between real and imaginary parts after conditioning; complex sensors only."""
    class_pixels: tuple[int, ...] = ()
    """Labelled pixels of each mask class."""
    fingerprints: tuple[str, ...] = ()
    """Files in the shard set that hold the fingerprints of this sensor's source images."""
    statistics: dict[str, Any] = {}
    """Further figures that ingest gathers, for people and for adding to the sensor later."""
    last_ingest: int = 0
    """The number of the latest record in `ingests/` that added to this sensor."""
    polarisations: tuple[str, ...] = ()
    """The order of the channels in most samples; empty if the files do not name them."""
    range_axis: Literal["rows", "cols"] | None = None
    """The axis of a sample along which range runs, where that is known."""
    spacing: tuple[float, float] | None = None
    """Metres on the ground between a sample's rows and between its columns, where that is known."""
    class_values: dict[str, str] = {}
    """The value or colour that each class had in this sensor's mask files."""

    @property
    def layouts(self) -> dict[tuple[str, ...], int]:
        """The number of samples with each list of polarisations."""
        counts = self.statistics.get("polarisations", {})
        return {tuple(names.split("+")): count for names, count in counts.items()}


class Manifest(BaseModel):
    model_config = ConfigDict(frozen=True)

    format_version: int = FORMAT_VERSION
    sensors: dict[str, SensorInfo]
    shards: tuple[ShardInfo, ...]
    classes: tuple[str, ...] = ()
    """The name of each mask class, by index."""

    @property
    def samples(self) -> int:
        return sum(shard.samples for shard in self.shards)

    def digest(self) -> str:
        """Identifies the content, wherever the set is stored."""
        levels = {name: sensor.level for name, sensor in self.sensors.items()}
        content = [levels, [shard.sha256 for shard in self.shards]]
        return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def read_manifest(uri: storage.Uri) -> Manifest:
    location = storage.join(uri, MANIFEST)
    try:
        content = storage.read_bytes(location)
    except NotFoundError:
        storage.check_reachable(uri)
        raise DataError(
            f"{storage.redact(uri)}: not a shard set, since it has no {MANIFEST}. "
            "Make one with `sarforge ingest SCENES --out URI`."
        ) from None
    return parse_record(Manifest, content, location, FORMAT_VERSION, DataError)


def write_manifest(uri: storage.Uri, manifest: Manifest) -> None:
    storage.write_bytes(storage.join(uri, MANIFEST), manifest.model_dump_json(indent=1).encode())

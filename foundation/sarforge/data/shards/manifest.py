"""The manifest of a shard set. It is written last, so a set is whole or invisible."""

import hashlib
import json
from collections.abc import Iterable, Iterator, Sequence
from typing import Annotated, Any, Literal, overload

import numpy as np
from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    TypeAdapter,
    field_validator,
)

from sarforge import storage
from sarforge.core.records import parse_record
from sarforge.data.shards.sample import LABEL_LAYERS
from sarforge.errors import DataError, NotFoundError

FORMAT_VERSION = 1
MANIFEST = "manifest.json"


class ShardInfo(BaseModel):
    """One tar file. Its samples share a sensor and have the same optional layers."""

    model_config = ConfigDict(frozen=True)

    path: str = Field(max_length=1024)
    """Relative to the shard set."""
    sensor: str
    samples: int = Field(gt=0, lt=2**63)
    bytes: int = Field(ge=0, lt=2**63)
    sha256: str = Field(max_length=64)
    layers: tuple[str, ...] = ()
    crc32: int | None = Field(None, ge=0, lt=2**32)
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


class ShardTable(Sequence[ShardInfo]):
    """A sequence of shards, kept in columns and made into `ShardInfo`s on demand.

    As objects, the 400,000 shards of a 10 TB set would take 640 MB in every worker.
    """

    def __init__(self, rows: np.ndarray, kinds: list[tuple[str, tuple[str, ...]]]) -> None:
        self.rows = rows
        """A record for each shard. Its "kind" indexes `kinds`, and its "crc32" is −1 for none."""
        self.kinds = kinds
        """The distinct pairs of a sensor and its layers."""

    @classmethod
    def of(cls, shards: Iterable[ShardInfo]) -> "ShardTable":
        if isinstance(shards, ShardTable):
            return shards
        kinds: dict[tuple[str, tuple[str, ...]], int] = {}
        rows = [
            (
                shard.path.encode(),
                shard.sha256.encode(),
                kinds.setdefault((shard.sensor, shard.layers), len(kinds)),
                shard.samples,
                shard.bytes,
                -1 if shard.crc32 is None else shard.crc32,
            )
            for shard in shards
        ]
        path = f"S{max((len(row[0]) for row in rows), default=1)}"
        sha256 = f"S{max((len(row[1]) for row in rows), default=1)}"
        numbers = [("kind", "i4"), ("samples", "i8"), ("bytes", "i8"), ("crc32", "i8")]
        return cls(np.array(rows, [("path", path), ("sha256", sha256), *numbers]), list(kinds))

    def __len__(self) -> int:
        return len(self.rows)

    @overload
    def __getitem__(self, index: int) -> ShardInfo: ...
    @overload
    def __getitem__(self, index: slice) -> "ShardTable": ...
    def __getitem__(self, index: int | slice) -> "ShardInfo | ShardTable":
        if isinstance(index, slice):
            return ShardTable(self.rows[index], self.kinds)
        path, sha256, kind, samples, size, crc32 = self.rows[index].item()
        sensor, layers = self.kinds[kind]
        return ShardInfo(
            path=path.decode(),
            sensor=sensor,
            samples=samples,
            bytes=size,
            sha256=sha256.decode(),
            layers=layers,
            crc32=None if crc32 < 0 else crc32,
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and tuple(self) == tuple(other)

    def __add__(self, other: Iterable[ShardInfo]) -> tuple[ShardInfo, ...]:
        return (*self, *other)

    def __radd__(self, other: Iterable[ShardInfo]) -> tuple[ShardInfo, ...]:
        return (*other, *self)


def _as_table(shards: Any) -> ShardTable:
    if isinstance(shards, ShardTable):
        return shards
    # Pydantic validates lazily for an Iterable, so the objects never all exist at once.
    checked: Iterator[ShardInfo] = _EACH_SHARD.validate_python(shards)
    return ShardTable.of(checked)


_EACH_SHARD: TypeAdapter[Any] = TypeAdapter(Iterable[ShardInfo])
Shards = Annotated[
    Sequence[ShardInfo],
    PlainValidator(_as_table),
    PlainSerializer(lambda shards: tuple(shard.model_dump() for shard in shards)),
]
"""The type of a record's list of shards, which it then holds as a `ShardTable`."""


class SensorInfo(BaseModel):
    """What all samples of one sensor share."""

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
    """A shard set's sensors, classes and shards."""

    model_config = ConfigDict(frozen=True)

    format_version: int = FORMAT_VERSION
    sensors: dict[str, SensorInfo]
    shards: Shards
    classes: tuple[str, ...] = ()
    """The name of each mask class, by index."""

    @property
    def table(self) -> ShardTable:
        """`shards` as columns. It is `shards` itself, unless `model_copy` put a tuple there."""
        return ShardTable.of(self.shards)

    @property
    def samples(self) -> int:
        return int(self.table.rows["samples"].sum())

    def digest(self) -> str:
        """Identifies the content, wherever the set is stored."""
        levels = {name: sensor.level for name, sensor in self.sensors.items()}
        content = [levels, [digest.decode() for digest in self.table.rows["sha256"].tolist()]]
        return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def read_manifest(uri: storage.Uri) -> Manifest:
    """Of the shard set in the folder `uri`."""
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
    """Into the folder `uri`, in place of any that is there."""
    storage.write_bytes(storage.join(uri, MANIFEST), manifest.model_dump_json(indent=1).encode())

"""The record of what each ingest added, from which the manifest follows.

An ingest commits by creating the next numbered file in `ingests/`, which only one writer can do.
So ingests that run at once lose nothing, and one that dies before the manifest is written is
completed by the next.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from pydantic import BaseModel

from sarforge import storage
from sarforge.core.records import parse_record
from sarforge.data.shards.manifest import (
    FORMAT_VERSION,
    MANIFEST,
    Manifest,
    SensorInfo,
    ShardInfo,
    read_manifest,
    write_manifest,
)
from sarforge.errors import DataError
from sarforge_platform.ingest.skips import Skip
from sarforge_platform.ingest.tally import Tally

INGESTS = "ingests"


class SceneEntry(BaseModel, frozen=True):
    key: str
    source: str
    sensor: str
    layers: tuple[str, ...]
    samples: int
    notes: tuple[str, ...] = ()


class SensorEntry(BaseModel):
    kind: Literal["complex", "amplitude"]
    tally: Tally
    fingerprints: str
    """Path of their file."""


class Addition(BaseModel):
    format_version: int = FORMAT_VERSION
    settings: dict[str, Any]
    classes: tuple[str, ...]
    sensors: dict[str, SensorEntry]
    shards: list[ShardInfo]
    scenes: list[SceneEntry]
    skipped: list[Skip]


def _grown(known: SensorInfo | None, entry: SensorEntry, number: int) -> SensorInfo:
    tally = Tally.from_statistics(known.statistics) if known else Tally()
    tally.add(entry.tally)
    return SensorInfo(
        kind=entry.kind,
        channels=tally.channels,
        level=tally.level,
        leak=tally.leak,
        class_pixels=tuple(tally.class_pixels),
        fingerprints=(*(known.fingerprints if known else ()), entry.fingerprints),
        statistics=tally.statistics(),
        last_ingest=number,
    )


def _apply(manifest: Manifest, addition: Addition, number: int) -> Manifest:
    sensors = dict(manifest.sensors)
    for name, entry in addition.sensors.items():
        sensors[name] = _grown(sensors.get(name), entry, number)
    classes = max(manifest.classes, addition.classes, key=len)
    for name, sensor in sensors.items():
        if sensor.class_pixels:
            counts = sensor.class_pixels + (0,) * (len(classes) - len(sensor.class_pixels))
            sensors[name] = sensor.model_copy(update={"class_pixels": counts})
    shards = (*manifest.shards, *addition.shards)
    return Manifest(sensors=dict(sorted(sensors.items())), shards=shards, classes=classes)


@dataclass
class Ledger:
    out: str
    manifest: Manifest
    """With every addition applied, whether or not the stored manifest has them yet."""
    scenes: dict[str, SceneEntry] = field(default_factory=dict)
    """By key; the latest entry of each."""
    number: int = 0
    """Of the last addition."""
    is_published: bool = True

    @classmethod
    def open(cls, out: str) -> "Ledger":
        is_set = storage.exists(storage.join(out, MANIFEST))
        ledger = cls(out, read_manifest(out) if is_set else Manifest(sensors={}, shards=()))
        applied = max((s.last_ingest for s in ledger.manifest.sensors.values()), default=0)
        stored = set(storage.list_names(storage.join(out, INGESTS)))
        for number in range(1, applied + 1):
            if ledger._uri(number).rpartition("/")[2] in stored:
                ledger._note(ledger._read(number).scenes)
        ledger.number = applied
        ledger.catch_up()
        return ledger

    def _uri(self, number: int) -> str:
        return storage.join(self.out, INGESTS, f"{number:06d}.json")

    def _read(self, number: int) -> Addition:
        uri = self._uri(number)
        return parse_record(Addition, storage.read_bytes(uri), uri, FORMAT_VERSION, DataError)

    def _note(self, scenes: Sequence[SceneEntry]) -> None:
        self.scenes.update((scene.key, scene) for scene in scenes)

    def _advance(self, addition: Addition) -> None:
        self.number += 1
        self.manifest = _apply(self.manifest, addition, self.number)
        self._note(addition.scenes)
        self.is_published = False

    def catch_up(self) -> list[Addition]:
        """Take in what others have committed since, and return it."""
        additions = []
        while storage.exists(self._uri(self.number + 1)):
            additions.append(self._read(self.number + 1))
            self._advance(additions[-1])
        return additions

    def commit(self, addition: Addition) -> bool:
        """False if another ingest got in first with something that calls for a new plan."""
        content = addition.model_dump_json(indent=1).encode()
        while not storage.create(self._uri(self.number + 1), content):
            if any(_clash(addition, other) for other in self.catch_up()):
                return False
        self._advance(addition)
        return True

    def publish(self) -> None:
        """Write the manifest; again if a later ingest's may have been written over."""
        while not self.is_published:
            write_manifest(self.out, self.manifest)
            self.is_published = True
            self.catch_up()


def _clash(one: Addition, other: Addition) -> bool:
    shared = min(len(one.classes), len(other.classes))
    return (
        one.classes[:shared] != other.classes[:shared]
        or not one.sensors.keys().isdisjoint(other.sensors)
        or not {scene.key for scene in one.scenes}.isdisjoint(s.key for s in other.scenes)
    )

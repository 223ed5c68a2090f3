"""Committing an ingest: the record of what it adds, from which the manifest follows.

An ingest commits by creating the next numbered file in `ingests/`, which only one writer can do.
So ingests that run at once lose nothing, and one that dies before the manifest is written is
completed by the next.
"""

import hashlib
import itertools
import logging
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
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
    Shards,
    ShardTable,
    read_manifest,
    write_manifest,
)
from sarforge.errors import DataError, StorageError
from sarforge.io.products import Skip
from sarforge_platform.ingest.jobs import Receipt, Work, file_name, shard_sizes
from sarforge_platform.ingest.plan import ShardJob
from sarforge_platform.ingest.statistics import Tally
from sarforge_platform.ingest.survey import SceneInfo

INGESTS = "ingests"
ALREADY = "already in the shard set"
_RECORDED = {"tile", "overlap", "min_valid", "condition", "read"}
_log = logging.getLogger(__name__)


class SceneEntry(BaseModel, frozen=True):
    """The record of one ingested scene."""

    key: str
    source: str
    sensor: str
    layers: tuple[str, ...]
    samples: int
    notes: tuple[str, ...] = ()
    spacing: tuple[float, float] | None = None
    look_side: str | None = None
    near_range: str | None = None


class SensorEntry(BaseModel):
    """What one ingest adds to a sensor."""

    kind: Literal["complex", "amplitude"]
    tally: Tally
    fingerprints: str
    """Path of their file."""
    class_values: dict[str, str] = {}


class Addition(BaseModel):
    """The record of one ingest. Writing it commits that ingest."""

    format_version: int = FORMAT_VERSION
    settings: dict[str, Any]
    classes: tuple[str, ...]
    sensors: dict[str, SensorEntry]
    shards: Shards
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
        polarisations=tally.commonest_polarisations,
        range_axis=tally.range_axis,
        spacing=tally.spacing,
        class_values=(known.class_values if known else {}) | entry.class_values,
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
    shards = ShardTable.of(itertools.chain(manifest.shards, addition.shards))
    return Manifest(sensors=dict(sorted(sensors.items())), shards=shards, classes=classes)


@dataclass
class Ledger:
    """A shard set, as the sum of its additions."""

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


def new_scenes(
    scenes: Sequence[SceneInfo], known: Mapping[str, SceneEntry]
) -> tuple[list[SceneInfo], list[Skip]]:
    """Each scene once, unless the shard set has it with all its labels."""
    new: dict[str, SceneInfo] = {}
    skips = []
    for scene in sorted(scenes, key=lambda scene: (-len(scene.layers), scene.source)):
        if scene.key in new:
            reason = f"has the name and pixels of {new[scene.key].source}."
        elif scene.key in known and set(scene.layers) <= set(known[scene.key].layers):
            reason = f"{ALREADY}, as sensor '{known[scene.key].sensor}'."
        else:
            new[scene.key] = scene
            continue
        skips.append(Skip(source=scene.source, kind="duplicate", reason=reason))
    if again := sum(key in known for key in new):
        _log.warning(
            "%d scenes are in the shard set without these labels. Shards are never rewritten, "
            "so it will hold them both with and without.",
            again,
        )
    return list(new.values()), skips


def gather(work: Work, done: Iterable[tuple[ShardJob, Receipt]], skips: Sequence[Skip]) -> Addition:
    """A scene is added whole or not at all, so that a mended copy can be added later.

    `done` is passed over several times, and never held whole.
    """
    failures = {key: skip for _, receipt in done for key, skip in receipt.failures.items()}

    def kept() -> Iterator[tuple[ShardJob, Receipt]]:
        return ((j, r) for j, r in done if not (j.area and j.scenes[0].key in failures))

    samples: Counter[str] = Counter()
    tallies: dict[str, Tally] = defaultdict(Tally)
    fingerprints: dict[str, bytearray] = defaultdict(bytearray)
    scenes: dict[str, SceneInfo] = {}
    for job, receipt in kept():
        scenes |= {scene.key: scene for scene in job.scenes}
        samples.update(receipt.samples)
        tallies[job.scenes[0].sensor].add(receipt.tally)
        fingerprints[job.scenes[0].sensor] += bytes.fromhex(receipt.fingerprints)

    skips, entries, kinds = [*skips, *failures.values()], [], {}
    empty = f"empty: every tile is constant, or under {work.options.min_valid:.0%} valid."
    for key, scene in scenes.items():
        if samples[key]:
            kinds[scene.sensor] = scene.kind
            tallies[scene.sensor].scenes += 1
            fingerprints[scene.sensor] += bytes.fromhex(scene.fingerprint)
            names = set(SceneEntry.model_fields) - {"key", "samples"}
            described = {name: getattr(scene, name) for name in names}
            entries.append(SceneEntry(key=key, samples=samples[key], **described))
        elif key not in failures:
            skips.append(Skip(source=scene.source, kind="unsuitable", reason=empty))

    sensors = {}
    for name, kind in sorted(kinds.items()):
        content = bytes(fingerprints.pop(name))
        path = f"fingerprints/{file_name(name)}-{hashlib.sha256(content).hexdigest()[:16]}.bin"
        storage.write_bytes(storage.join(work.out, path), content)
        values = work.classes.values if work.classes and tallies[name].class_pixels else {}
        sensors[name] = SensorEntry(
            kind=kind, tally=tallies[name], fingerprints=path, class_values=values
        )
    return Addition(
        settings=work.options.model_dump(include=_RECORDED),
        classes=work.classes.names if work.classes else (),
        sensors=sensors,
        shards=ShardTable.of(shard for _, receipt in kept() for shard in receipt.shards),
        scenes=sorted(entries, key=lambda entry: entry.source),
        skipped=sorted(skips, key=lambda skip: skip.source),
    )


def check_shards_arrived(out: str, addition: Addition) -> None:
    """Raise unless the driver sees every shard that the workers wrote, whole."""
    sizes = shard_sizes(out)
    for shard in addition.shards:
        if sizes.get(shard.path) != shard.bytes:
            raise StorageError(
                f"{storage.redact(out)}: a worker wrote {shard.path}, but it is not here. On a "
                "cluster, --out must be S3 or a folder that every node shares."
            )

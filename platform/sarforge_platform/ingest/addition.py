"""Choosing the scenes that are new, and gathering their receipts into one addition."""

import hashlib
import logging
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence

from sarforge import storage
from sarforge.errors import StorageError
from sarforge_platform.ingest.ledger import Addition, SceneEntry, SensorEntry
from sarforge_platform.ingest.plan import Job
from sarforge_platform.ingest.skips import Skip
from sarforge_platform.ingest.stages import shard_sizes
from sarforge_platform.ingest.survey import SceneInfo
from sarforge_platform.ingest.tally import Tally
from sarforge_platform.ingest.work import Receipt, Work, file_name

ALREADY = "already in the shard set"
_RECORDED = {"tile", "overlap", "min_valid", "condition", "read"}
_log = logging.getLogger(__name__)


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


def gather(work: Work, done: Sequence[tuple[Job, Receipt]], skips: Sequence[Skip]) -> Addition:
    """A scene is added whole or not at all, so that a mended copy can be added later."""
    failures = {key: skip for _, receipt in done for key, skip in receipt.failures.items()}
    kept = [(j, r) for j, r in done if not (j.area and j.scenes[0].key in failures)]
    samples: Counter[str] = Counter()
    tallies: dict[str, Tally] = defaultdict(Tally)
    fingerprints = defaultdict(list)
    for job, receipt in kept:
        samples.update(receipt.samples)
        tallies[job.scenes[0].sensor].add(receipt.tally)
        fingerprints[job.scenes[0].sensor].append(receipt.fingerprints)

    skips, entries, kinds = [*skips, *failures.values()], [], {}
    empty = f"empty: every tile is constant, or under {work.options.min_valid:.0%} valid."
    for key, scene in {s.key: s for job, _ in kept for s in job.scenes}.items():
        if samples[key]:
            kinds[scene.sensor] = scene.kind
            tallies[scene.sensor].scenes += 1
            fingerprints[scene.sensor].append(scene.fingerprint)
            described = {
                name: getattr(scene, name) for name in ("source", "sensor", "layers", "notes")
            }
            entries.append(SceneEntry(key=key, samples=samples[key], **described))
        elif key not in failures:
            skips.append(Skip(source=scene.source, kind="unsuitable", reason=empty))

    sensors = {}
    for name, kind in sorted(kinds.items()):
        content = bytes.fromhex("".join(fingerprints[name]))
        path = f"fingerprints/{file_name(name)}-{hashlib.sha256(content).hexdigest()[:16]}.bin"
        storage.write_bytes(storage.join(work.out, path), content)
        sensors[name] = SensorEntry(kind=kind, tally=tallies[name], fingerprints=path)
    return Addition(
        settings=work.options.model_dump(include=_RECORDED),
        classes=work.classes.names if work.classes else (),
        sensors=sensors,
        shards=[shard for _, receipt in kept for shard in receipt.shards],
        scenes=sorted(entries, key=lambda entry: entry.source),
        skipped=sorted(skips, key=lambda skip: skip.source),
    )


def check_shards_arrived(out: str, addition: Addition) -> None:
    sizes = shard_sizes(out)
    for shard in addition.shards:
        if sizes.get(shard.path) != shard.bytes:
            raise StorageError(
                f"{storage.redact(out)}: a worker wrote {shard.path}, but it is not here. On a "
                "cluster, --out must be S3 or a folder that every node shares."
            )

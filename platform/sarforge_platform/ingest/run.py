"""One ingest from start to end: find, survey, plan, cut, commit."""

import logging
import os
import time
from collections import Counter
from collections.abc import Sequence

from pydantic import BaseModel

from sarforge import storage
from sarforge.data.shards.manifest import SensorInfo
from sarforge.errors import DataError, SarforgeError, StorageError
from sarforge.io.labels import warn_of_empty_classes
from sarforge.io.products import Skip
from sarforge.signal.leak import HIGH_LEAK
from sarforge_platform.ingest.classes import find_classes
from sarforge_platform.ingest.commit import (
    ALREADY,
    Addition,
    Ledger,
    check_shards_arrived,
    gather,
    new_scenes,
)
from sarforge_platform.ingest.contact_sheet import write_contact_sheet
from sarforge_platform.ingest.jobs import Work, do_all, survey_all
from sarforge_platform.ingest.options import IngestOptions
from sarforge_platform.ingest.plan import plan_jobs
from sarforge_platform.ingest.sensors import name_sensors
from sarforge_platform.ingest.sources import find_products, with_layout
from sarforge_platform.ingest.survey import Survey
from sarforge_platform.ray.map import Mapper, mapper

_EXAMPLES = 5
_log = logging.getLogger(__name__)


class IngestSummary(BaseModel, frozen=True):
    """What an ingest added and left out, and what the shard set now holds."""

    out: str
    scenes: int
    """Added by this ingest, as are `samples`, `shards` and `bytes`."""
    samples: int
    shards: int
    bytes: int
    resumed_jobs: int
    """Jobs that an interrupted ingest had already done."""
    total_samples: int
    """In the whole shard set, which `sensors` and `classes` also describe."""
    sensors: dict[str, SensorInfo]
    classes: tuple[str, ...]
    notes: dict[str, int]
    """What readers decided about ambiguous files, and for how many scenes."""
    skipped: tuple[Skip, ...]
    contact_sheet: str | None
    seconds: float


def ingest(
    sources: storage.Uri | Sequence[storage.Uri],
    out: storage.Uri,
    options: IngestOptions | None = None,
) -> IngestSummary:
    """Add the scenes in `sources`, which are files or folders, to the shard set at `out`.

    Scenes that the set already has are skipped, and an interrupted ingest goes on where it
    stopped. Nothing is visible to readers of the set until all of it is.
    """
    start, options, out = time.monotonic(), options or IngestOptions(), storage.absolute(out)
    sources = [sources] if isinstance(sources, str | os.PathLike) else sources
    storage.check_reachable(out)
    if storage.exists(out) and not storage.is_folder(out):
        raise StorageError(f"{storage.redact(out)}: is a file, and --out must be a folder.")
    sources, options = with_layout(sources, options)
    ledger = Ledger.open(out)
    products, ignored = find_products(sources, out, options)
    if not products:
        raise _nothing_to_ingest(sources, ignored)
    with mapper(options.local) as run:
        found = survey_all(run, products, options)
        found.skips += ignored
        while (outcome := _add(run, found, ledger, options)) is None:
            _log.warning("Another ingest has changed the shard set. Planning again.")
    addition, resumed = outcome
    if not addition.scenes and not any(s.reason.startswith(ALREADY) for s in addition.skipped):
        raise _nothing_to_ingest(sources, addition.skipped)
    ledger.publish()
    _warn(addition)
    return IngestSummary(
        out=storage.redact(out),
        scenes=len(addition.scenes),
        samples=sum(shard.samples for shard in addition.shards),
        shards=len(addition.shards),
        bytes=sum(shard.bytes for shard in addition.shards),
        resumed_jobs=resumed,
        total_samples=ledger.manifest.samples,
        sensors=ledger.manifest.sensors,
        classes=ledger.manifest.classes,
        notes=Counter(note for scene in addition.scenes for note in scene.notes),
        skipped=tuple(addition.skipped),
        contact_sheet=_contact_sheet(ledger),
        seconds=time.monotonic() - start,
    )


def _add(
    run: Mapper, found: Survey, ledger: Ledger, options: IngestOptions
) -> tuple[Addition, int] | None:
    """What was committed, and the jobs found done; None if another ingest spoilt the plan."""
    _stop_if_strict(found.skips, options)
    scenes, duplicates = new_scenes(found.scenes, ledger.scenes)
    scenes = name_sensors(scenes, found.scenes, ledger.manifest.sensors, options)
    work = Work(ledger.out, options, find_classes(scenes, ledger.manifest, options))
    done, resumed = do_all(run, work, plan_jobs(scenes, options))
    addition = gather(work, done, found.skips + duplicates)
    _stop_if_strict(addition.skipped, options)
    if addition.scenes:
        check_shards_arrived(ledger.out, addition)
        if not ledger.commit(addition):
            return None
        if work.classes:
            tallies = (entry.tally.class_pixels for entry in addition.sensors.values())
            warn_of_empty_classes(work.classes.legend.names, work.classes.own_pixels(tallies))
    work.forget(job for job, _ in done)
    return addition, resumed


def _listed(skips: Sequence[Skip]) -> str:
    worst = sorted(skips, key=lambda skip: skip.kind == "ignored")[:_EXAMPLES]
    more = f"\n  and {len(skips) - len(worst):,} more." if len(skips) > len(worst) else ""
    return "".join(f"\n  {skip.source}: {skip.reason}" for skip in worst) + more


def _nothing_to_ingest(sources: Sequence[storage.Uri], skips: Sequence[Skip]) -> DataError:
    names = ", ".join(storage.redact(source) for source in sources[:_EXAMPLES]) or "No source"
    detail = _listed(skips) or " Give SAR scenes, or folders that hold them."
    return DataError(f"{names}: no scene could be ingested.{detail}")


def _stop_if_strict(skips: Sequence[Skip], options: IngestOptions) -> None:
    if options.strict and (failed := [skip for skip in skips if skip.kind == "failed"]):
        raise DataError(f"Nothing was added, since --strict allows no failure:{_listed(failed)}")


def _warn(addition: Addition) -> None:
    if failed := [skip for skip in addition.skipped if skip.kind == "failed"]:
        _log.warning("Could not read %d of the scenes:%s", len(failed), _listed(failed))
    for name, entry in addition.sensors.items():
        if lost := entry.tally.labels_at_nodata:
            _log.warning(
                "Sensor '%s': %s labelled pixels lie on nodata, and are left out.",
                name,
                f"{lost:,}",
            )
        if (entry.tally.leak or 0) > HIGH_LEAK:
            _log.warning(
                "Sensor '%s' has a leak of %.2f between real and imaginary parts, above %.2f. "
                "MERLIN would learn to copy its speckle. %s",
                *(name, entry.tally.leak, HIGH_LEAK),
                "Check that it is single-look complex, and that I and Q are read as such."
                if addition.settings["condition"]
                else "Ingest it without --no-condition.",
            )


def _contact_sheet(ledger: Ledger) -> str | None:
    try:
        return storage.redact(write_contact_sheet(ledger.out, ledger.manifest))
    except SarforgeError as error:  # the shard set is complete without it
        _log.warning("No contact sheet: %s", error)
        return None

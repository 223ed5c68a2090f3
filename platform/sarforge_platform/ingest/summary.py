"""What an ingest reports."""

from pydantic import BaseModel

from sarforge.data.shards.manifest import SensorInfo
from sarforge_platform.ingest.skips import Skip


class IngestSummary(BaseModel, frozen=True):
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

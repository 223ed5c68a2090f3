"""run.json: the settings and the data that a run began with."""

from typing import Any

from pydantic import BaseModel

from sarforge import storage
from sarforge.core.records import parse_record
from sarforge.errors import ConfigError
from sarforge.version import VERSION

FORMAT_VERSION = 2
RUN = "run.json"


class SavedRequest(BaseModel):
    """The built-in recipe that a command named or extended, and the dotted keys that it set."""

    built_in: str | None
    keys: list[str]


class SavedSettings(BaseModel):
    """What the records of a run and of a sweep share."""

    format_version: int = FORMAT_VERSION
    recipe: dict[str, Any]
    request: SavedRequest | None = None
    """None if the recipe was built in Python, or by a release that did not record this."""
    data_digest: str


class RunInfo(SavedSettings):
    """The content of run.json."""

    data: str
    steps: int
    plan_version: int = 1
    """Of the order of samples. Runs of format 1 do not state it."""
    code_version: str = VERSION


def has_begun(out: storage.Uri) -> bool:
    """Whether the folder has a run.json."""
    return storage.exists(storage.join(out, RUN))


def read_run(out: storage.Uri) -> RunInfo:
    """The run.json in that folder."""
    uri = storage.join(out, RUN)
    return parse_record(RunInfo, storage.read_bytes(uri), uri, FORMAT_VERSION, ConfigError)

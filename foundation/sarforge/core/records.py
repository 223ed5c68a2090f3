"""Reading the versioned JSON records that describe shards, runs and models."""

import json

from sarforge import storage
from sarforge.core.settings import M, validate
from sarforge.errors import TOO_DEEP, ConfigError, SarforgeError


def parse_record(
    schema: type[M], content: bytes, uri: storage.Uri, newest: int, error: type[SarforgeError]
) -> M:
    """Parse the file at `uri`. Raises `error` if it is damaged or from a later release."""
    name = storage.redact(uri)
    try:
        values = json.loads(content)
    except RecursionError:
        raise error(f"{name}: {TOO_DEEP}") from None
    except ValueError as cause:
        raise error(f"{name}: damaged, since it is not valid JSON ({cause}).") from None
    version = values.get("format_version") if isinstance(values, dict) else None
    if not isinstance(version, int):
        raise error(f"{name}: has no format_version, so SARForge did not write it.")
    if version > newest:
        raise error(
            f"{name}: has format version {version}, and this release reads up to {newest}. "
            "Upgrade SARForge."
        )
    try:
        return validate(schema, values, f"{name}: damaged")
    except ConfigError as cause:
        raise error(str(cause)) from None

"""Publishing a checkpoint, with the evaluation results for its card."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

from sarforge import storage
from sarforge.errors import ModelError
from sarforge.models.card import model_card, redacted
from sarforge.models.checkpoint import CARD, CONFIG, FINGERPRINTS, WEIGHTS
from sarforge.models.frozen import load
from sarforge.models.registry.names import check_alias, check_name
from sarforge.models.registry.references import resolve
from sarforge.models.registry.release import Release, checksum
from sarforge.models.registry.store import Registry


def publish(
    ref: storage.Uri,
    name: str,
    registry: Registry,
    note: str = "",
    evaluations: Sequence[Mapping[str, Any]] = (),
    aliases: Sequence[str] = (),
) -> Release:
    """Copy the model at `ref` into `registry` as the next version of `name`."""
    check_name(name)
    aliases = [check_alias(alias) for alias in aliases]
    storage.check_reachable(registry.uri)
    folder = resolve(ref, registry.uri)
    info = load(folder).info  # what cannot be loaded is not published
    info.recipe = redacted(info.recipe)
    files = {f: storage.read_bytes(storage.join(folder, f)) for f in (WEIGHTS, FINGERPRINTS)}
    if any(checksum(content) != info.sha256[file] for file, content in files.items()):
        raise ModelError(f"{storage.redact(ref)}: changed while it was read. Publish it again.")
    files[CONFIG] = info.model_dump_json(indent=2).encode()
    files[CARD] = model_card(info, name, note, evaluations).encode()
    draft = Release(
        name=name,
        version=1,
        published=datetime.now(UTC).isoformat(timespec="seconds"),
        method=info.method,
        network=info.network["name"],
        sensors=tuple(sorted({sensor for data in info.data for sensor in data.sensors})),
        note=redacted(note),
        evaluations=redacted(evaluations),
        sha256={file: checksum(content) for file, content in files.items()},
    )
    release = registry.add(draft, files)
    for alias in aliases:
        registry.set_alias(release, alias)
    return release

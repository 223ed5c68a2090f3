"""What a registry holds, and what one model is, without downloading any weights."""

import logging
from typing import Any

from sarforge import storage
from sarforge.errors import ModelError, NotFoundError
from sarforge.models.registry.cache import cached_copy, look_up
from sarforge.models.registry.names import LATEST, Reference, parse_reference
from sarforge.models.registry.references import is_name, resolve
from sarforge.models.registry.release import Release
from sarforge.models.registry.store import Registry

logger = logging.getLogger(__name__)


def listing(registry: Registry, name: str | None = None) -> list[tuple[Release, list[str]]]:
    """Every version of `name`, or the latest of every model, each with its aliases."""
    found = []
    for model in registry.names() if name is None else [name]:
        versions = registry.versions(model)
        try:
            aliases = registry.aliases(model)
        except ModelError as error:
            if not versions:
                raise
            logger.warning("%s", error)
            aliases = {LATEST: versions[-1]}
        for version in versions if name else versions[-1:]:
            try:
                release = registry.release(Reference(model, version))
            except ModelError as error:  # one bad record must not hide the others
                logger.warning("%s", error)
            else:
                found.append((release, [a for a, target in aliases.items() if target == version]))
    return found


def describe(ref: str, registry_uri: storage.Uri | None = None) -> dict[str, Any]:
    """A model's "card" and "config", and for a published one the fields of its `Release`."""
    from sarforge.core.records import parse_record
    from sarforge.models.card import model_card
    from sarforge.models.checkpoint import CARD, CONFIG, FORMAT_VERSION, ModelInfo, read_info

    if is_name(ref):
        registry = Registry(registry_uri)
        release = look_up(registry, parse_reference(ref))
        copy = cached_copy(release.digest)
        card, config = (
            storage.read_bytes(storage.join(copy, f)) if copy else registry.read_file(release, f)
            for f in (CARD, CONFIG)
        )
        info = parse_record(ModelInfo, config, release.ref, FORMAT_VERSION, ModelError)
        fields = release.summary()
    else:
        folder = resolve(ref)
        info, fields = read_info(folder), {"ref": storage.redact(ref)}
        try:
            card = storage.read_bytes(storage.join(folder, CARD))
        except NotFoundError:
            card = model_card(info).encode()
    return fields | {"config": info.model_dump(), "card": card.decode(errors="replace")}

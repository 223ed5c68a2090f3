"""Where a model reference points."""

from sarforge import storage
from sarforge.checkpoint import CONFIG
from sarforge.errors import ModelError


def resolve(ref: storage.Uri) -> str:
    """The checkpoint folder of a checkpoint URI or a run URI."""
    for folder in (storage.join(ref, "model"), storage.absolute(ref)):
        if storage.exists(storage.join(folder, CONFIG)):
            return folder
    raise ModelError(f"{storage.redact(ref)}: no model here.")

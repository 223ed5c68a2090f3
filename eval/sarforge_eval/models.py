"""The models that probes run on: checkpoints, and public models as a comparison."""

from collections.abc import Sequence

import torch

from sarforge import storage
from sarforge.errors import ConfigError, ModelError
from sarforge.models.frozen import FrozenModel, load
from sarforge.models.hub import TIMM as TIMM
from sarforge.models.hub import is_public_name
from sarforge_eval.results import folder_name


class UnsuitableModelError(ModelError):
    """A probe needs an output that the model does not have. A suite passes over the pair."""


def load_model(ref: str) -> FrozenModel:
    """On a GPU if there is one. `ref` is whatever `sarforge.load` takes."""
    return load(ref, "cuda" if torch.cuda.is_available() else "cpu")


def model_names(refs: Sequence[str]) -> list[str]:
    """A short name for each: its last folder, and as many more as tell it from the others."""
    paths = [
        [ref] if is_public_name(ref) else storage.redact(storage.absolute(ref)).split("/")
        for ref in refs
    ]
    paths = [path[:-1] if path[1:] and path[-1] == "model" else path for path in paths]
    for depth in range(1, max(map(len, paths), default=1) + 1):
        names = ["/".join(path[-depth:]) for path in paths]
        if len(set(map(folder_name, names))) == len(names):
            return names
    raise ConfigError("The same model is given twice. Name each once.")

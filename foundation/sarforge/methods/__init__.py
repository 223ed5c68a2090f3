"""Training methods. A new one is a file here and a line in `METHODS`.

A recipe can also name a method in a file of your own, as `module:Class`.
"""

import sys
from pathlib import Path
from pkgutil import resolve_name

from sarforge.errors import ConfigError, suggest
from sarforge.methods.base import DataSummary, Method, MethodConfig

METHODS = {
    "safe-distill": "sarforge.methods.safe_distill:SafeDistill",
    "safe": "sarforge.methods.safe:Safe",
    "merlin": "sarforge.methods.merlin:Merlin",
    "despeckle-amplitude": "sarforge.methods.despeckle_amplitude:DespeckleAmplitude",
    "merlin-multitask": "sarforge.methods.multitask:MerlinMultitask",
    "im2height": "sarforge.methods.im2height:Im2HeightBaseline",
    "scene-clustering": "sarforge.methods.scene_clustering:SceneClustering",
}


def method_class(name: str) -> type[Method]:
    """The method that a recipe names. This may import code, so never pass a checkpoint's name."""
    if ":" in name:
        return _own_method(name)
    if name not in METHODS:
        raise ConfigError(
            f"method.name: there is no method '{name}'. {suggest(name, METHODS)} "
            "Name a method of your own as module:Class."
        )
    return resolve_name(METHODS[name])


def _own_method(name: str) -> type[Method]:
    module = name.partition(":")[0]
    if module.endswith(".py") or not all(part.isidentifier() for part in module.split(".")):
        raise ConfigError(
            f"method.name: '{module}' is not a module's name. For the class Mine in the file "
            "methods/mine.py, write methods.mine:Mine."
        )
    # Python looks in the working folder under `python -m`, but not under a console script.
    if (here := str(Path.cwd())) not in sys.path:
        sys.path.append(here)
    try:
        found = resolve_name(name)
    except (ImportError, AttributeError, SyntaxError, ValueError) as error:
        raise ConfigError(
            f"method.name: cannot import {name} ({error}). The module must be installed, or be in "
            "the working folder, which on a cluster is the job's --working-dir."
        ) from None
    if not (isinstance(found, type) and issubclass(found, Method) and hasattr(found, "Config")):
        raise ConfigError(
            f"method.name: {name} is not a subclass of sarforge.methods.Method with a `Config`."
        )
    return found


def build_method(config: MethodConfig, data: DataSummary) -> Method:
    """The method that `config.name` names, with fresh weights."""
    return method_class(config.name)(config, data)

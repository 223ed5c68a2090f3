"""Training methods. A new one is a file here and a line in `METHODS`."""

from pkgutil import resolve_name

from sarforge.errors import ConfigError, suggest
from sarforge.methods.base import DataSummary, Method, MethodConfig

METHODS = {
    "safe": "sarforge.methods.safe:Safe",
    "merlin": "sarforge.methods.merlin:Merlin",
    "merlin-multitask": "sarforge.methods.multitask:MerlinMultitask",
    "im2height": "sarforge.methods.im2height:Im2HeightBaseline",
    "scene-clustering": "sarforge.methods.scene_clustering:SceneClustering",
}


def method_class(name: str) -> type[Method]:
    if name not in METHODS:
        raise ConfigError(f"method.name: there is no method '{name}'. {suggest(name, METHODS)}")
    return resolve_name(METHODS[name])


def build_method(config: MethodConfig, data: DataSummary) -> Method:
    return method_class(config.name)(config, data)

"""The probes. A new one is a file here and a line in `PROBES`.

Its module has a `Config`, and `run(model, config, cache) -> Outcome`.
"""

from collections.abc import Mapping
from importlib import import_module
from typing import Any

from sarforge.core.settings import validate
from sarforge.errors import ConfigError, suggest
from sarforge_eval.datasets.source import DataOptions

PROBES = {
    "knn": "sarforge_eval.probes.chips.knn",
    "linear": "sarforge_eval.probes.chips.linear",
    "finetune": "sarforge_eval.probes.chips.finetune",
    "segment": "sarforge_eval.probes.dense.segment",
    "sparse": "sarforge_eval.probes.dense.sparse",
    "height": "sarforge_eval.probes.dense.height",
    "detect": "sarforge_eval.detect.probe",
    "despeckle": "sarforge_eval.probes.despeckle",
    "similarity": "sarforge_eval.probes.similarity",
}


def probe_config(probe: str, settings: Mapping[str, Any], origin: str = "") -> DataOptions:
    """The probe's validated settings. Errors start with `origin`."""
    if probe not in PROBES:
        raise ConfigError(f"{origin}: '{probe}' is not a probe. {suggest(probe, PROBES)}")
    return validate(import_module(PROBES[probe]).Config, settings, origin)

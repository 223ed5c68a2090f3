"""A run's folder: claiming it, and refusing to continue a run that is not this one."""

from dataclasses import replace
from typing import Any

from pydantic import BaseModel

from sarforge import storage
from sarforge.core.records import parse_record
from sarforge.core.settings import flatten, merge, nest
from sarforge.errors import ConfigError
from sarforge.models.checkpoint import CONFIG
from sarforge.version import VERSION
from sarforge_platform.recipe import Recipe, parse_recipe
from sarforge_platform.train.job import Job

FORMAT_VERSION = 2
RUN, RECIPE, MODEL = "run.json", "recipe.yaml", "model"
# These say how a run is executed and watched, and not what it computes.
_FREE_KEYS = (
    "cluster.",
    "train.log_every",
    "train.checkpoint_every",  # and checkpoint_every_s
    "train.keep_checkpoints",
    "data.max_bad_shards",
)
_CORRECTED: dict[str, dict[object, tuple[object, ...]]] = {
    "method.views.flip": {"azimuth": ("cols", "rows")},
    "method.network.mirror": {"azimuth": ("cols",)},
    "data.crop": {"auto": ("chips",)},
    "data.fill_nodata": {True: (False,)},
    "data.patches_per_tile": {5: (1,)},
    "optimiser.scaling": {"sqrt": ("linear",)},
}
"""For each key, a value of today's built-in recipes and those that version 1 had in its place."""
_RETUNED: dict[str, dict[str, tuple[object, object]]] = {
    "merlin": {
        "method.network.name": ("despeckler", "unet"),
        "method.network.width": (32, 24),
        "method.reorient": (True, False),
        "train.batch": (16, 4),
        "train.steps": (8000, 11000),
    },
    "safe": {"method.views.shift": ([-0.1, 0.1], [0.2, 0.5])},
    "merlin-multitask": {
        "method.network.head_stride": (2, 4),
        "method.random_phase": (False, True),
        "train.steps": (2000, 3000),
    },
}
"""The same for the recipes of one method: a key's value today, and in version 1."""


class RunInfo(BaseModel):
    format_version: int = FORMAT_VERSION
    recipe: dict[str, Any]
    data: str
    data_digest: str
    steps: int
    plan_version: int = 1
    """Of the order of samples. Runs of format 1 do not state it."""
    code_version: str = VERSION


def read_run(out: storage.Uri) -> RunInfo:
    uri = storage.join(out, RUN)
    return parse_record(RunInfo, storage.read_bytes(uri), uri, FORMAT_VERSION, ConfigError)


def is_finished(out: storage.Uri) -> bool:
    return storage.exists(storage.join(out, MODEL, CONFIG))


def differences(before: dict[str, Any], now: dict[str, Any], free: tuple[str, ...]) -> list[str]:
    """A phrase for each key whose value has changed, except those that start as in `free`."""
    before, now = flatten(before), flatten(now)
    return [
        f"{key} was {before.get(key)} and is now {now.get(key)}"
        for key in sorted(before.keys() | now.keys())
        if before.get(key) != now.get(key) and not key.startswith(free)
    ]


def upgraded(saved: dict[str, Any], version: int) -> dict[str, Any]:
    """A recipe that a run or sweep of that format version saved, in today's words."""
    if version > 1:
        return saved
    crop = saved.get("data", {}).get("crop", "auto")
    data = {
        "crop": "chips" if crop == "auto" else crop,
        "fill_nodata": False,
        "patches_per_tile": 1,
    }
    return merge(saved, {"data": data, "optimiser": {"scaling": "linear"}})


def settings_as_started(saved: dict[str, Any], version: int, recipe: Recipe) -> dict[str, Any]:
    """The nested keys in which `recipe` differs from an earlier release's only by a correction.

    Laid over the recipe, they let the command that began a run finish it as it began.
    """
    if version > 1:
        return {}
    before, now = flatten(upgraded(saved, version)), flatten(recipe.resolved())
    corrected = {
        key: before[key]
        for key, old in _CORRECTED.items()
        if before.get(key) in old.get(now.get(key), ())
    }
    retuned = {
        key: then
        for key, (today, then) in _RETUNED.get(recipe.method.name, {}).items()
        if (now.get(key), before.get(key, then)) == (today, then)
    }
    if "method.network.name" in retuned:  # a section under a new name is replaced, not merged
        shared = now.keys() & before.keys()
        retuned = {key: now[key] for key in shared if key.startswith("method.network.")} | retuned
    return nest(retuned | corrected)


def as_started(job: Job) -> Job:
    """`job` with the settings and the order of samples that its run began with, if it has begun."""
    storage.check_reachable(job.out)
    if not storage.exists(storage.join(job.out, RUN)):
        return job
    earlier, recipe = read_run(job.out), job.recipe
    if changes := settings_as_started(earlier.recipe, earlier.format_version, recipe):
        recipe = parse_recipe(merge(recipe.model_dump(mode="json"), changes), "recipe")
    return replace(job, recipe=recipe, plan_version=earlier.plan_version)


def recipe_changes(
    saved: dict[str, Any], recipe: Recipe, origin: str, compare_probes: bool = False
) -> list[str]:
    if (method := saved.get("method", {}).get("name")) != recipe.method.name:
        # Parsing would import whatever module the folder names.
        return [f"method.name was {method} and is now {recipe.method.name}"]
    # Parsed again, so that keys added since it was written take their defaults.
    before = parse_recipe(saved, origin).resolved()
    return differences(
        before, recipe.resolved(), _FREE_KEYS + (() if compare_probes else ("probe",))
    )


def check_out(job: Job) -> None:
    """Raise unless `job.out` is unused or holds this same run."""
    storage.check_reachable(job.out)
    name = storage.redact(job.out)
    if not storage.exists(storage.join(job.out, RUN)):
        if is_finished(job.out):
            raise ConfigError(f"{name}: already holds a model. Choose another --out.")
        return
    earlier = read_run(job.out)
    changes = recipe_changes(
        upgraded(earlier.recipe, earlier.format_version), job.recipe, storage.join(name, RUN)
    )
    if earlier.data_digest != job.manifest.digest():
        changes.insert(0, f"its data, from {earlier.data}, had other content")
    if changes:
        raise ConfigError(
            f"{name}: holds a different run ({'; '.join(changes[:3])}). Choose another --out; "
            "train.init=RUN starts from a finished run's weights."
        )


def claim(job: Job) -> None:
    info = RunInfo(
        recipe=job.recipe.resolved(),
        data=storage.redact(job.data),
        data_digest=job.manifest.digest(),
        steps=job.steps,
        plan_version=job.plan_version,
    )
    if not storage.create(storage.join(job.out, RUN), info.model_dump_json(indent=2).encode()):
        check_out(job)
    storage.write_bytes(storage.join(job.out, RECIPE), job.recipe.to_yaml().encode())

"""Whether a command continues the run or sweep that its folder holds, and with which settings.

A built-in recipe or a default may change between releases. So only what the user set, then or now,
has to agree with the saved settings. For all else, the saved settings count.
"""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from sarforge.core.settings import flatten, merge, nest
from sarforge_platform.recipe import Recipe, Request, built_in_recipes, load_recipe, parse_recipe
from sarforge_platform.train.run_info import SavedRequest, SavedSettings

FREE_KEYS = (
    "cluster",
    "tracker",
    "train.log_every",
    "train.checkpoint_every",
    "train.checkpoint_every_s",
    "train.keep_checkpoints",
    "data.max_bad_shards",
)
"""These say how a run is executed and watched, and not what it computes."""
_ONLY_USERS_SET = ("train.seed", "train.init")
logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Comparison:
    """Saved settings beside those of a command."""

    settings: dict[str, Any]
    """The saved ones, nested, with the command's values of the free keys."""
    conflicts: list[str]
    """A phrase for each difference that makes the command another run."""
    kept: list[str]
    """A phrase for each difference in which the saved value counts."""

    def warn(self, name: str) -> None:
        """Tell the user which of today's values do not apply."""
        if self.kept:
            logger.warning("%s keeps the settings it began with: %s.", name, "; ".join(self.kept))


def _is_among(key: str, others: Iterable[str]) -> bool:
    """A section stands for its keys, and a key for its section."""
    return any(f"{key}.".startswith(f"{other}.") or other.startswith(f"{key}.") for other in others)


def _differing(before: Mapping[str, Any], now: Mapping[str, Any], free: Iterable[str]) -> list[str]:
    changed = (key for key in before.keys() | now.keys() if before.get(key) != now.get(key))
    return sorted(key for key in changed if not _is_among(key, free))


def saved_request(request: Request, settings: Mapping[str, Any]) -> SavedRequest | None:
    """A key that a program has changed since loading is the user's own too."""
    if request.loaded is None:
        return None
    keys = request.keys.union(_differing(request.loaded, flatten(settings), ()))
    return SavedRequest(built_in=request.built_in, keys=sorted(keys))


def _upgraded(recipe: dict[str, Any], version: int) -> dict[str, Any]:
    """Format 1 left nodata black, and its "auto" crop was what is now called "chips"."""
    if version > 1:
        return recipe
    crop = recipe["data"]["crop"].replace("auto", "chips")
    return merge(recipe, {"data": {"crop": crop, "fill_nodata": False}})


def _is_nearest(built_in: str | None, before: Mapping[str, Any], free: Iterable[str]) -> bool:
    """Whether no built-in recipe is more like the saved settings than this one."""
    distances = {
        name: len(_differing(before, flatten(load_recipe(name).resolved()), [*free, "sweep"]))
        for name in built_in_recipes()
    }
    return distances.get(built_in or "") == min(distances.values())


def compare(
    saved: SavedSettings,
    recipe: Recipe,
    request: Request,
    origin: str,
    free: tuple[str, ...],
    sweeps: tuple[Mapping[str, Any], Mapping[str, Any]] = ({}, {}),
) -> Comparison:
    """`sweeps` holds a sweep's own section, under the key "sweep", as saved and as asked for."""
    if (method := saved.recipe.get("method", {}).get("name")) != recipe.method.name:
        # Parsing would import whatever module the folder names.
        return Comparison({}, [f"method.name was {method} and is now {recipe.method.name}"], [])
    # Parsed again, so that keys added since it was written take their defaults.
    written = parse_recipe(saved.recipe, origin).resolved()
    started = {**_upgraded(written, saved.format_version), **sweeps[0]}
    wanted = {**recipe.resolved(), **sweeps[1]}
    before, now = flatten(started), flatten(wanted)
    changed = _differing(before, now, free)
    own = changed
    if changed and (asked := saved_request(request, wanted)) is not None:
        keys = [*asked.keys, *(saved.request.keys if saved.request else _ONLY_USERS_SET)]
        unexplained = [key for key in changed if not _is_among(key, keys)]
        if saved.request is not None:
            is_same_recipe = saved.request.built_in == asked.built_in
        else:
            is_same_recipe = not unexplained or _is_nearest(asked.built_in, before, [*free, *keys])
        own = [key for key in changed if key not in unexplained or not is_same_recipe]
    reworded = _differing(flatten(written), before, ["sweep"])
    own = [key for key in own if key not in reworded or flatten(written)[key] != now[key]]

    def phrases(keys: Iterable[str]) -> list[str]:
        return [f"{key} was {before.get(key)} and is now {now.get(key)}" for key in keys]

    given = flatten({**recipe.model_dump(mode="json"), **sweeps[1]})
    settings = {section: keys for section, keys in started.items() if section not in free}
    settings = merge(settings, nest({k: v for k, v in given.items() if _is_among(k, free)}))
    return Comparison(settings, phrases(own), phrases(k for k in changed if k not in own))

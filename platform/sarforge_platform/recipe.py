"""A recipe: everything that defines a training run. docs/training.md lists the keys."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import yaml
from pydantic import Field, PrivateAttr, SerializeAsAny, model_validator

from sarforge import storage
from sarforge.core.settings import Settings, flatten, merge, parse_overrides, read_yaml, validate
from sarforge.errors import ConfigError, suggest
from sarforge.methods import method_class
from sarforge.methods.base import MethodConfig
from sarforge.models.card import redacted
from sarforge_eval.validation import ValidationConfig
from sarforge_platform.stream.config import DataConfig

_MAX_EXTENDS = 8
Count = Annotated[int, Field(ge=1, strict=True)]
Share = Annotated[float, Field(ge=0, le=1)]


class TrainConfig(Settings):
    """The `train` section of a recipe."""

    steps: Count | None = None
    """Optimiser steps. Takes precedence over `epochs`."""
    epochs: float | None = Field(None, gt=0)
    batch: Count = 128
    """Samples in a step, over all workers."""
    accumulate: Count = 1
    """Passes that a step is split into. Batch statistics and negatives span one pass."""
    seed: int = Field(0, ge=0, lt=2**63, strict=True)
    init: str | None = None
    """A model to take the first weights from. The schedule and the optimiser start afresh."""
    log_every: Count = 10
    checkpoint_every: Count | None = None
    """Steps between checkpoints, besides those that `checkpoint_every_s` brings."""
    checkpoint_every_s: float = Field(300, gt=0)
    """A checkpoint is saved at the first log step this long after the last one."""
    keep_checkpoints: Count = 2

    @model_validator(mode="after")
    def _has_a_length(self) -> Self:
        if self.steps is None and self.epochs is None:
            raise ValueError("set train.steps or train.epochs.")
        return self


class OptimiserConfig(Settings):
    """AdamW. Biases and norm gains have no weight decay."""

    learning_rate: float = Field(1e-3, gt=0)
    reference_batch: Count | None = None
    """If set, the rate is multiplied by train.batch / reference_batch."""
    scaling: Literal["linear", "sqrt"] = "linear"
    """"sqrt" takes the root of a factor above 1, and stops at 8, as suits Adam at large batches."""
    final_learning_rate: float = Field(1e-6, ge=0)
    warmup: float = Field(0.05, ge=0, lt=1)
    """Share of the run."""
    schedule: Literal["cosine", "steps"] = "cosine"
    drops: tuple[Share, ...] = ()
    """For the "steps" schedule: shares of the run at which the rate falls tenfold."""
    muon_rate: float | None = Field(None, gt=0)
    """If set, Muon updates the hidden matrices and kernels, at this multiple of the rate."""
    weight_decay: float = Field(0.0, ge=0)
    final_weight_decay: float | None = Field(None, ge=0)
    clip: float | None = Field(3.0, gt=0)
    """Largest gradient norm."""


class ClusterConfig(Settings):
    """Where and how the run executes. A resumed run may change any of it."""

    workers: int = Field(1, ge=0, strict=True)
    """0 trains in the calling process, without Ray."""
    min_workers: Count | None = None
    """If set, the run shrinks and grows between this and `workers` as nodes leave and join."""
    gpus: bool | None = None
    """One GPU for each worker. By default, if the cluster has any."""
    gpu_recipe: bool = False
    """Unless `gpus` is set, ask a cluster that can grow for GPUs, even if it has none yet."""
    cpus_per_worker: Count | None = None
    """By default a worker reserves one CPU and uses an equal share of its node's cores."""
    readers: Count | None = None
    """Concurrent Ray Data read tasks for each worker. By default 1, or more beside a GPU."""
    precision: Literal["auto", "fastest", "float32", "bfloat16"] = "auto"
    """"auto" is bfloat16 on GPUs that have it, and "fastest" on CPUs that have it too."""
    compile: bool = False
    activation_checkpointing: bool = False
    fsdp: bool = False
    max_failures: int = Field(10, ge=0)
    """Restarts with no new checkpoint between them. Announced preemptions do not count."""
    stall_s: float = Field(300, gt=0)
    """The workers are restarted if one is silent, or no step ends, for this long."""
    timeout_s: float = Field(1800, gt=0)
    """The longest that workers may take to reach their first step, to probe, or to end."""
    placement_timeout_s: float = Field(6 * 3600, gt=0)
    """The longest that a run waits for the cluster to find room for its workers."""

    @property
    def collective_timeout_s(self) -> int:
        """For torch. It is longer than the driver's limits, whose messages say more."""
        return int(min(max(self.stall_s, self.timeout_s), 10**6)) + 60

    @property
    def worker_counts(self) -> range:
        most = max(self.workers, 1)
        return range(self.min_workers or most, most + 1)

    @model_validator(mode="after")
    def _range_is_ordered(self) -> Self:
        if not self.worker_counts:
            raise ValueError("cluster.min_workers is more than cluster.workers.")
        return self


class ProbeConfig(ValidationConfig):
    """The `probe` section of a recipe."""

    every: Count = 500
    """Steps between probes. The last step is always probed."""


class TrackerConfig(Settings):
    """An experiment tracker that gets the run's settings, curves and probe scores."""

    name: Literal["mlflow", "wandb"]
    uri: str | None = None
    """The server. By default, the one that the tracker's own environment variables name."""
    project: str = "sarforge"
    """W&B's project, or MLflow's experiment."""
    run: str | None = None
    """The run's name there. By default, that of its folder."""
    group: str | None = None
    """A name for runs that belong together. A sweep gives its own to its trials."""


@dataclass(frozen=True)
class Request:
    """What a user asked for, as against what came with this release. All requests compare equal."""

    built_in: str | None = field(default=None, compare=False)
    """The built-in recipe that was named or extended."""
    keys: frozenset[str] = field(default=frozenset(), compare=False)
    """The dotted keys that overrides and the user's own files set."""
    loaded: Mapping[str, Any] | None = field(default=None, compare=False)
    """Every dotted key with its value at loading. None if the recipe was made in another way."""


class Recipe(Settings):
    """Everything that defines a training run."""

    method: SerializeAsAny[MethodConfig]
    data: DataConfig = DataConfig()
    train: TrainConfig
    optimiser: OptimiserConfig = OptimiserConfig()
    cluster: ClusterConfig = ClusterConfig()
    probe: ProbeConfig | None = None
    tracker: TrackerConfig | None = None
    _request: Request = PrivateAttr(Request())

    @property
    def request(self) -> Request:
        """How `load_recipe` made this recipe, or the one that it is a copy of."""
        return self._request

    def is_logged(self, step: int, steps: int) -> bool:
        """Whether a run of `steps` writes a record once it has done `step` of them."""
        intervals = (
            self.train.log_every,
            self.train.checkpoint_every,
            self.probe and self.probe.every,
        )
        return step == steps or any(every and step % every == 0 for every in intervals)

    def resolved(self) -> dict[str, Any]:
        """Every key with its value, fit to save: URIs lose any password or signature."""
        return redacted(self.model_dump(mode="json"))

    def to_yaml(self) -> str:
        return yaml.safe_dump(self.resolved(), sort_keys=False, allow_unicode=True)


def built_in_recipes() -> dict[str, str]:
    """The path of each, by name: the recommended ones, the papers', and then superseded ones."""
    top = Path(__file__).with_name("recipes")
    folders = (top, top / "papers", top / "legacy")
    return {file.stem: str(file) for folder in folders for file in sorted(folder.glob("*.yaml"))}


def _files(
    name: storage.Uri, beside: str | None = None, depth: int = 0
) -> list[tuple[str, dict[str, Any]]]:
    """The URI and the keys of a recipe's file, after those of the recipes that it `extends`."""
    known, name = built_in_recipes(), str(name)
    uri = known.get(name, name)
    if beside and not storage.is_remote(uri) and not storage.local_path(uri).is_absolute():
        uri = storage.join(storage.absolute(beside).rpartition("/")[0], uri)
    if not storage.exists(uri):
        raise ConfigError(
            f"{storage.redact(uri)}: neither a file nor a built-in recipe. {suggest(name, known)}"
        )
    values = read_yaml(uri)
    parent = values.pop("extends", None)
    if parent is None:
        return [(uri, values)]
    if depth >= _MAX_EXTENDS:
        raise ConfigError(
            f"{storage.redact(uri)}: `extends` loops, or is over {_MAX_EXTENDS} deep."
        )
    return [*_files(str(parent), uri, depth + 1), (uri, values)]


def read_request(name: storage.Uri, overrides: Iterable[str]) -> tuple[dict[str, Any], Request]:
    """The nested keys of a recipe with its overrides, and which of them are the user's own."""
    names = {uri: name for name, uri in built_in_recipes().items()}
    values: dict[str, Any] = {}
    built_in, keys = None, set[str]()
    for uri, own in [*_files(name), ("", parse_overrides(overrides))]:
        values = laid_over(values, own)
        if uri in names:
            built_in = names[uri]
        else:
            keys.update(map(str, flatten(own)))
    return values, Request(built_in, frozenset(keys))


def recipe_values(name: storage.Uri) -> dict[str, Any]:
    """The keys of a built-in recipe or a YAML file, laid over those of the recipe it `extends`."""
    return read_request(name, ())[0]


def laid_over(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Nested keys with `changes` applied. A length in epochs replaces one in steps."""
    train = changes.get("train")
    if isinstance(train, Mapping) and train.get("epochs") is not None:
        base = merge(base, {"train": {"steps": None}})  # or the base's steps would win unseen
    return merge(base, changes)


def parse_recipe(values: Mapping[str, Any], origin: str) -> Recipe:
    """Validate nested keys by their method's schema. Errors start with `origin`."""
    method = values.get("method")
    if isinstance(method, Mapping) and "name" in method:
        try:
            schema = method_class(str(method["name"])).Config
        except ConfigError as error:
            raise ConfigError(f"{origin}: {error}") from None
        values = {**values, "method": validate(schema, method, origin, "method")}
    elif isinstance(method, Mapping):
        raise ConfigError(f"{origin}: method.name is required, or `extends:` and a recipe's name.")
    return validate(Recipe, values, origin)


def load_recipe(name: storage.Uri, overrides: Iterable[str] = ()) -> Recipe:
    """Load a built-in recipe or a YAML file, and apply `section.key=value` overrides."""
    values, request = read_request(name, overrides)
    values.pop("sweep", None)  # that section is for `sarforge sweep`
    recipe = parse_recipe(values, f"recipe {storage.redact(name)}")
    recipe._request = Request(request.built_in, request.keys, flatten(recipe.resolved()))
    return recipe

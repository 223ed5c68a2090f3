"""A sweep: a recipe, the keys to search, and the probe that ranks the trials."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from importlib.resources import files
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PositiveInt, field_validator, model_validator

from sarforge import storage
from sarforge.core.settings import Settings, flatten, merge, nest, read_yaml, validate
from sarforge.errors import ConfigError, suggest
from sarforge_eval.validation import higher_is_better
from sarforge_platform.recipe import Recipe, Request, laid_over, parse_recipe, read_request

MAX_TRIALS = 10_000


class Range(Settings):
    """Whole numbers if `integer`."""

    low: float
    high: float
    log: bool = False
    integer: bool = False

    @model_validator(mode="after")
    def _is_a_range(self) -> Self:
        if self.low >= self.high or (self.log and self.low <= 0):
            raise ValueError("low must be below high, and above 0 on a log scale.")
        if self.integer and not (self.low.is_integer() and self.high.is_integer()):
            raise ValueError("low and high must be whole numbers, since `integer` is set.")
        return self


def _dimension(values: Any) -> Any:
    if isinstance(values, Mapping):
        return Range.model_validate(values)
    if not isinstance(values, Range) and not (isinstance(values, list) and values):
        raise ValueError(
            "give a list of values, or a range such as {low: 0.1, high: 1, log: true}."
        )
    return values


class SweepConfig(Settings):
    """The `sweep` section of a recipe."""

    space: dict[str, Annotated[list[Any] | Range, BeforeValidator(_dimension)]] = Field(
        min_length=1
    )
    """Values or a range for each dotted recipe key."""
    search: Literal["grid", "random", "optuna"] = "random"
    trials: int | None = Field(None, ge=1, le=MAX_TRIALS)
    """By default the whole grid, or 12."""
    seed: int = Field(0, ge=0, lt=2**31)
    objective: str | None = None
    """A metric of the probe. By default its first."""
    probes: PositiveInt = 4
    """Times that a trial is probed, evenly spaced. Early stopping acts on these."""
    early_stopping: bool = True
    reduction: int = Field(2, ge=2)
    """ASHA keeps the best 1/reduction of the trials at probes 1, reduction, reduction², ..."""
    concurrency: PositiveInt | None = None
    """The most trials at once. By default, as many as the cluster holds."""

    @field_validator("space", mode="before")
    @classmethod
    def _dotted(cls, space: Any) -> Any:
        """Keys may also be written as nested sections, which is what overrides give."""
        if not isinstance(space, Mapping):
            return space
        dotted: dict[str, Any] = {}
        for key, value in space.items():
            if isinstance(value, Mapping) and not value.keys() & Range.model_fields.keys():
                dotted |= {f"{key}.{inner}": leaf for inner, leaf in cls._dotted(value).items()}
            else:
                dotted[key] = value
        return dotted

    @field_validator("objective")
    @classmethod
    def _is_not_a_loss(cls, name: str | None) -> str | None:
        if "loss" in (name or ""):
            raise ValueError(
                f"'{name}' cannot rank trials. A training loss depends on the λ weights, so a "
                "trial would win by weighing its terms less, and not by learning more. "
                "Use a metric of the validation probe, such as top1, f1 or log_rmse."
            )
        return name

    @model_validator(mode="after")
    def _can_be_searched(self) -> Self:
        for key, dimension in self.space.items():
            if key.partition(".")[0] in ("probe", "cluster", "tracker"):
                raise ValueError(f"{key} cannot be searched: all trials are run and scored alike.")
            if self.search == "grid" and isinstance(dimension, Range):
                raise ValueError(f"a grid needs a list of values for {key}. Or set search: random.")
        if self.count > MAX_TRIALS:
            raise ValueError(f"the grid has more than the limit of {MAX_TRIALS:,} points.")
        return self

    @property
    def count(self) -> int:
        if self.search != "grid":
            return self.trials or 12
        points = math.prod(len(d) for d in self.space.values() if isinstance(d, list))
        return min(points, self.trials or points)


@dataclass(frozen=True)
class Sweep:
    """A validated sweep, from which each trial's recipe follows."""

    config: SweepConfig
    values: Mapping[str, Any]
    """The recipe's keys, before any trial's."""
    origin: str
    objective: str
    request: Request = field(default_factory=Request)

    @classmethod
    def of(cls, config: SweepConfig, values: Mapping[str, Any], origin: str) -> "Sweep":
        """Ranked by `config.objective`, or else by the probe's first metric."""
        probe = parse_recipe(values, origin).probe
        assert probe is not None
        return cls(config, values, origin, _objective(config.objective, probe.metrics))

    @property
    def higher_is_better(self) -> bool:
        return higher_is_better(self.objective)

    def recipe(self, changes: Mapping[str, Any]) -> Recipe:
        """With the dotted keys of `changes`."""
        return parse_recipe(laid_over(self.values, nest(changes)), self.origin)


def _with_built_in_space(values: dict[str, Any], method: str) -> dict[str, Any]:
    built_in = files(__package__) / "spaces" / f"{method}.yaml"
    if not built_in.is_file():
        return values
    defaults, own = read_yaml(str(built_in)), values.get("sweep")
    if isinstance(own, Mapping) and "space" in own:
        del defaults["sweep"]
    return merge(defaults, {key: value for key, value in values.items() if value is not None})


def _objective(asked: str | None, metrics: tuple[str, ...]) -> str:
    name = (asked or metrics[0]).removeprefix("probe/")
    if name not in metrics:
        raise ConfigError(f"sweep.objective: the probe gives no '{name}'. {suggest(name, metrics)}")
    return name


def _check_keys(sweep: Sweep) -> None:
    """A key for which no value works is a mistake, and not a trial that happens to fail."""
    for key, dimension in sweep.config.space.items():
        if isinstance(dimension, Range):
            dimension = [
                int(v) if dimension.integer else v for v in (dimension.low, dimension.high)
            ]
        errors = []
        for value in dimension:
            try:
                sweep.recipe({key: value})
                break
            except ConfigError as error:
                errors.append(error)
        else:
            raise ConfigError(f"sweep.space: {errors[0]}")


def load_sweep(
    name: storage.Uri, overrides: Iterable[str] = (), validation: str | None = None
) -> Sweep:
    """A recipe with a `sweep:` section. Without a `space`, it gets its method's."""
    origin = f"recipe {storage.redact(name)}"
    values, request = read_request(name, overrides)
    training = {key: value for key, value in values.items() if key not in ("probe", "sweep")}
    method = parse_recipe(training, origin).method.name
    values = _with_built_in_space(values, method)
    config = validate(SweepConfig, values.pop("sweep", None) or {}, origin, "sweep")
    if validation is not None:
        values = merge(values, {"probe": {"data": validation}})
    probe = values.get("probe")
    if not isinstance(probe, Mapping) or "data" not in probe:
        raise ConfigError(
            "Trials are ranked on labelled validation data. Name it with --validation."
        )
    values = merge(values, {"probe": {"data": storage.absolute(str(probe["data"]))}})
    sweep = Sweep.of(config, values, origin)
    _check_keys(sweep)
    loaded = flatten(sweep.recipe({}).resolved() | {"sweep": config.model_dump()})
    return replace(sweep, request=Request(request.built_in, request.keys | {"probe.data"}, loaded))

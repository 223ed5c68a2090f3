"""Typed settings: validation with helpful messages, YAML files and `key=value` overrides."""

import copy
import re
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

import yaml
from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from sarforge import storage
from sarforge.core.text import read_text
from sarforge.errors import TOO_DEEP, ConfigError, suggest

MAX_YAML_BYTES = 2**20
MAX_YAML_VALUES = 100_000
M = TypeVar("M", bound=BaseModel)


class _UnknownKey(ValueError):
    def __init__(self, key: str, known: Iterable[str]) -> None:
        super().__init__(f"unknown key. {suggest(key, known)}")
        self.key = key


class Settings(BaseModel):
    """Base of every config section: frozen, finite, and strict about its keys."""

    model_config = ConfigDict(
        frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True, use_attribute_docstrings=True
    )

    @model_validator(mode="before")
    @classmethod
    def _known_keys_only(cls, values: Any) -> Any:
        if isinstance(values, Mapping):
            for key in values:
                if key not in cls.model_fields:
                    raise _UnknownKey(str(key), cls.model_fields)
        return values


def validate(schema: type[M], values: Any, origin: str, prefix: str = "") -> M:
    """Build `schema`, or raise a `ConfigError` naming `origin` (a file) and the bad key."""
    try:
        return schema.model_validate(values)
    except ValidationError as error:
        fault = error.errors()[0]
        path = [prefix, *map(str, fault["loc"])]
        cause = fault.get("ctx", {}).get("error")
        if isinstance(cause, _UnknownKey):
            path.append(cause.key)
        if fault["type"] == "missing":
            cause = "is required."
        message = cause or f"{fault['msg']}, not {repr(fault['input'])[:80]}."
        key = ".".join(filter(None, path))
        raise ConfigError(": ".join(filter(None, [origin, key, str(message)]))) from None


class _Loader(yaml.SafeLoader):
    """YAML 1.2's scalars (`1e-3` is a number, `010` is ten, `no` is text), and no repeated key."""

    yaml_implicit_resolvers: dict[Any, Any] = {}  # noqa: RUF012

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(
                        None, None, f"'{key.value}' is given twice", key.start_mark
                    )
                seen.add(key.value)
        return super().construct_mapping(node, deep)


for _tag, _pattern in {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?[0-9]{1,30}",
    "float": r"[-+]?(\.[0-9]+|[0-9]+(\.[0-9]*)?)([eE][-+]?[0-9]+)?",
    "merge": r"<<",
}.items():
    _Loader.add_implicit_resolver(
        f"tag:yaml.org,2002:{_tag}", re.compile(f"^(?:{_pattern})$"), None
    )
_Loader.add_constructor("tag:yaml.org,2002:int", lambda _, node: int(node.value))


def parse_yaml(text: str, origin: str) -> Any:
    """Plain values, within limits. Errors name `origin` and the line."""
    try:
        _refuse_expansion(yaml.compose(text, _Loader), origin)
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        raise ConfigError(f"{origin}: {line}not valid YAML: {error.problem}.") from None
    except RecursionError:
        raise ConfigError(f"{origin}: {TOO_DEEP}") from None
    except (yaml.YAMLError, ValueError, TypeError, KeyError, AttributeError) as error:
        raise ConfigError(f"{origin}: not valid YAML: {str(error).splitlines()[0]}.") from None


def _refuse_expansion(root: yaml.Node | None, origin: str) -> None:
    """Aliases let a few lines stand for billions of values."""
    pending: list[Any] = [root]
    for _ in range(MAX_YAML_VALUES):
        if not pending:
            return
        node = pending.pop()
        if isinstance(node, yaml.CollectionNode):
            pending.extend(node.value)
        elif isinstance(node, tuple):
            pending.extend(node)
        if len(pending) > MAX_YAML_VALUES:
            break
    raise ConfigError(f"{origin}: holds more than the limit of {MAX_YAML_VALUES:,} values.")


def read_yaml(uri: storage.Uri) -> dict[str, Any]:
    """A YAML file whose top level is `key: value` pairs."""
    values = parse_yaml(read_text(uri, MAX_YAML_BYTES), storage.redact(uri))
    if not isinstance(values, dict):
        raise ConfigError(f"{storage.redact(uri)}: expected `key: value` lines at the top level.")
    return values


def merge(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`base` with `changes` laid over it, section by section.

    A section that is given another `name` starts afresh, since the old one's keys do not apply.
    """
    merged = copy.deepcopy(dict(base))
    for key, new in changes.items():
        old = merged.get(key)
        if (
            isinstance(old, Mapping)
            and isinstance(new, Mapping)
            and old.get("name", new.get("name")) == new.get("name", old.get("name"))
        ):
            merged[key] = merge(old, new)
        else:
            merged[key] = copy.deepcopy(new)
    return merged


def nest(dotted: Mapping[str, Any]) -> dict[str, Any]:
    """`{"train.steps": 5}` as `{"train": {"steps": 5}}`."""
    nested: dict[str, Any] = {}
    for key, value in dotted.items():
        for part in reversed(key.split(".")):
            value = {part: value}
        nested = merge(nested, value)
    return nested


def flatten(values: Mapping[str, Any]) -> dict[str, Any]:
    """The inverse of `nest`."""
    dotted: dict[str, Any] = {}
    for key, value in values.items():
        if isinstance(value, Mapping) and value:
            dotted |= {f"{key}.{inner}": leaf for inner, leaf in flatten(value).items()}
        else:
            dotted[key] = value
    return dotted


def parse_overrides(overrides: Iterable[str]) -> dict[str, Any]:
    """Command-line `section.key=value` words as nested sections. Values are YAML."""
    nested: dict[str, Any] = {}
    for override in overrides:
        key, equals, value = override.partition("=")
        if not equals or not key.strip():
            raise ConfigError(
                f"'{override}' is not an override. Write key=value, as in train.steps=100."
            )
        nested = merge(nested, nest({key.strip(): parse_yaml(value, key)}))
    return nested

"""Which layers and attribute of a file of shapes hold the labels, and what the values mean."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from sarforge import storage
from sarforge.errors import ConfigError, DataError, suggest
from sarforge.io.labels.legend import NO_CODE, UNLABELLED, fold, name_code
from sarforge.io.labels.lengths import parse_length, unit_size
from sarforge.io.labels.shapes import Layer, Several, Spelled, read_shapes, spelling

_CLASS_WORDS = (
    "classname", "class", "label", "category", "landcover", "landuse", "lulc", "cover",
    "classid", "classvalue", "classcode", "type", "gridcode", "dn",
)  # fmt: skip
_HEIGHT_WORDS = ("heightm", "height", "buildingheight", "hgt", "agl", "ndsm", "h", "heightft")
_IDS = re.compile(r"(ogc|[fgu]|uu|osm|object)?id")
_MEASURES = re.compile(r"(shape)?(area|leng(th)?|perimeter)")

Column = tuple[Layer, str | None]
"""A layer and its attribute. Without one, the layer's name is the class, or 1 for a lone layer."""


def _chosen(layers: Sequence[Layer], attribute: str | None) -> tuple[Sequence[Layer], str | None]:
    """`LAYER:ATTRIBUTE` and `LAYER:` choose one layer, unless an attribute is so named."""
    layer, mark, rest = (attribute or "").partition(":")
    own = [x for x in layers if mark and fold(x.name) == fold(layer)]
    if not own or any(attribute in x.attributes for x in layers):
        return layers, attribute
    return own, rest or None


def _having(layers: Sequence[Layer], word: str) -> list[Column]:
    keys = ([key for key in _filled(layer) if fold(key) == fold(word)] for layer in layers)
    keys = (sorted(same, key=lambda key: key != word) for same in keys)
    return [(layer, same[0]) for layer, same in zip(layers, keys, strict=True) if same]


def columns(uri: storage.Uri, attribute: str | None, for_heights: bool = False) -> list[Column]:
    """The layers that hold labels. Beside one with the attribute, those without it hold none."""
    name, every = storage.redact(uri), read_shapes(uri).layers
    if not every:
        return []
    layers, attribute = _chosen(every, attribute)
    known = dict.fromkeys(key for layer in layers for key in layer.attributes)
    for word in [attribute] if attribute else _HEIGHT_WORDS if for_heights else _CLASS_WORDS:
        if found := _having(layers, word):
            return found
    if attribute:
        hint = suggest(attribute, known) if known else "They have none."
        hint += f" Its layers are {', '.join(x.name for x in every)}." * bool(every[1:])
        raise ConfigError(f"{name}: no shape has a value for the attribute '{attribute}'. {hint}")
    others = {key for x in layers for key in _filled(x) if not _is_bookkeeping(x, key)}
    if not (others or for_heights or layers[1:]):
        others = {key for key in _filled(layers[0]) if _groups_shapes(layers[0], key)}
    if len(others) > 1 or (for_heights and not others):
        raise ConfigError(
            f"{name}: name the attribute that holds the {'height' if for_heights else 'class'} "
            f"with --attribute. The shapes have: {', '.join(known) or 'none'}."
        )
    return _having(layers, others.pop()) if others else [(layer, None) for layer in layers]


def _filled(layer: Layer) -> list[str]:
    return [key for key, values in layer.attributes.items() if any(v is not None for v in values)]


def _is_bookkeeping(layer: Layer, key: str) -> bool:
    is_spelled = any(isinstance(value, Spelled) for value in layer.attributes[key])
    return is_spelled or any(names.fullmatch(fold(key)) for names in (_IDS, _MEASURES))


def _groups_shapes(layer: Layer, key: str) -> bool:
    """QGIS offers a new shapefile the column `id`, and people type class numbers into it."""
    values = [value for value in layer.attributes[key] if value is not None]
    may_be_class = fold(key) == "id" or isinstance(values[0], Spelled)
    return may_be_class and 1 < len(set(values)) < min(len(values), UNLABELLED)


def choice_notes(uri: storage.Uri, attribute: str | None, for_heights: bool = False) -> list[str]:
    """What was chosen among the file's layers and attributes that the user may not have meant."""
    found, what = columns(uri, attribute, for_heights), "heights" if for_heights else "classes"
    layers, attribute = _chosen(read_shapes(uri).layers, attribute)
    notes = []
    if idle := [x.name for x in layers if not any(x is layer for layer, _ in found)]:
        notes.append(f"these layers have no {what}: {', '.join(sorted(idle))}.")
    for layer, key in () if attribute or for_heights else found:
        sizes = {k: len(set(layer.attributes[k]) - {None}) for k in _filled(layer)}
        if key is None:
            varied = [k for k in sizes if sizes[k] > 1 and not _MEASURES.fullmatch(fold(k))]
            if varied and not found[1:]:
                notes.append(
                    f"all its shapes are taken as one class. If '{varied[0]}' holds their "
                    "classes, name it with --attribute."
                )
            continue
        is_plain = fold(key) in ("class", "classname", "label")
        has_rival = any(fold(k) in _CLASS_WORDS and sizes[k] != sizes[key] for k in sizes)
        if not is_plain or has_rival:
            notes.append(f"the classes are taken from '{key}'; --attribute names another.")
    return list(dict.fromkeys(notes))


def values_of(found: Sequence[Column]) -> list[list[Any]]:
    """For each layer, the value of each shape."""
    return [
        layer.attributes[key] if key else [layer.name if found[1:] else 1] * len(layer.geometries)
        for layer, key in found
    ]


def classes_of(found: Sequence[Column], attribute: str | None) -> list[list[Any]]:
    """`values_of`, with a code that no mask could hold, such as 3.1, as a name.

    A fraction is likelier to be a measurement, so it counts only in an `attribute` that is given.
    """

    def as_class(value: Any, key: str | None) -> Any:
        if not isinstance(value, float) or fold(key or "") in _HEIGHT_WORDS:
            return value
        return spelling(value) if (value >= 2**31 if value.is_integer() else attribute) else value

    pairs = zip(found, values_of(found), strict=True)
    return [[as_class(value, key) for value in own] for (_, key), own in pairs]


def class_code(value: Any, origin: str) -> int:
    """A whole number is a value, as in a mask. Any other text is the class's name."""
    if value is None:
        return NO_CODE
    if isinstance(value, Several):
        raise DataError(f"{origin}: a shape has several classes ({value}). Keep one for each.")
    if isinstance(value, str) and not re.fullmatch(r"-?[0-9]{1,9}(\.0*)?", value):
        return name_code(value)
    if not (float(value).is_integer() and float(value) < 2**31):
        raise DataError(
            f"{origin}: a shape has the value {value:g}, and a class is a name or a whole number. "
            "Name the class's attribute with --attribute, even this one, or give it as heights."
        )
    return max(int(float(value)), NO_CODE)


def height_m(value: Any, origin: str, unit_m: float = 1.0) -> float:
    """Of a number in units of `unit_m`, or of a text such as "82 ft". NaN for none."""
    if not isinstance(value, str):
        return np.nan if value is None or is_height_fill(value) else value * unit_m
    if isinstance(value, Several) or (metres := parse_length(value, unit_m)) is None:
        raise DataError(f"{origin}: '{value}' is no height. Give a number of metres.")
    return np.nan if is_height_fill(metres / unit_m) else metres


def is_height_fill(stored: Any) -> Any:
    """True for the numbers that stand for nodata in any unit."""
    return (stored == -999) | (stored == -9999) | (stored == -32768) | (stored == -32767)


def heights_of(column: Column, indices: Sequence[int], origin: str) -> list[float]:
    """Metres, of some shapes. Their unit may be in the attribute's name, or in one of its own."""
    layer, key = column
    assert key is not None
    names = ("unit", "units", f"{fold(key)}unit", f"{fold(key)}units")
    units = next((layer.attributes[k] for k in layer.attributes if fold(k) in names), None)
    sizes: dict[Any, float] = {}
    for unit in {units[index] if units else None for index in indices}:
        size = unit_size(unit if isinstance(unit, str) else "", key)
        sizes[unit] = size or unit_size("", key) or 1.0  # "unit" may also mean a flat
    own = layer.attributes[key]
    return [height_m(own[i], origin, sizes[units[i] if units else None]) for i in indices]

"""Polygons, lines and points as labels: which attribute counts, and which pixels they cover."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sarforge import storage
from sarforge.errors import ConfigError, DataError, suggest
from sarforge.io.image import Georeference, Window
from sarforge.io.labels.legend import NO_CODE, fold, name_code
from sarforge.io.labels.placing import place
from sarforge.io.labels.shapes import Layer, read_shapes

_CLASS_WORDS = (
    "classname", "class", "label", "category", "landcover", "landuse", "lulc", "cover",
    "classid", "classvalue", "classcode", "type", "gridcode", "dn",
)  # fmt: skip
_HEIGHT_WORDS = ("heightm", "height", "buildingheight", "hgt", "agl", "ndsm", "h")
_BOOKKEEPING = re.compile(r"(ogc|[fgu]|uu|osm|object)?id|(shape)?(area|leng(th)?|perimeter)")
_NUMBER = re.compile(r"([-+]?\d+(?:\.\d*)?)(?: ?m)?")
_TINY_AREA = 4
"""In pixels. A polygon this small may hold no pixel's centre, and still labels one pixel."""


class LabelsMissError(DataError):
    """No shape of a label file touches the image."""

    @classmethod
    def of(cls, name: str, images: str) -> "LabelsMissError":
        return cls(
            f"{name}: none of its shapes touches {images}. Check that they belong together, that "
            "the labels' CRS is right, and that longitude comes before latitude."
        )


class VectorOptions(NamedTuple):
    attribute: str | None = None
    """The one that holds each shape's class or height. By default it is found by its name."""
    background: str | None = None
    """The class or height of the pixels outside every shape. By default they have no label."""


Column = tuple[Layer, str | None]
"""A layer and its attribute. Without one, the layer's name is the class, or 1 for a lone layer."""


def columns(uri: storage.Uri, attribute: str | None, for_heights: bool = False) -> list[Column]:
    """The layers that hold labels. Beside one with the attribute, those without it hold none."""
    name, layers = storage.redact(uri), read_shapes(uri).layers
    known = dict.fromkeys(key for layer in layers for key in layer.attributes)
    if not layers:
        return []
    for word in [attribute] if attribute else _HEIGHT_WORDS if for_heights else _CLASS_WORDS:
        keys = ([key for key in _filled(layer) if fold(key) == fold(word)] for layer in layers)
        if found := [(layer, same[0]) for layer, same in zip(layers, keys, strict=True) if same]:
            return list(found)
    if attribute:
        hint = suggest(attribute, known) if known else "They have none."
        raise ConfigError(f"{name}: no shape has a value for the attribute '{attribute}'. {hint}")
    others = {key for x in layers for key in _filled(x) if not _BOOKKEEPING.fullmatch(fold(key))}
    if len(others) > 1 or (for_heights and not others):
        raise ConfigError(
            f"{name}: name the attribute that holds the {'height' if for_heights else 'class'} "
            f"with --attribute. The shapes have: {', '.join(known) or 'none'}."
        )
    return columns(uri, others.pop()) if others else [(layer, None) for layer in layers]


def _filled(layer: Layer) -> list[str]:
    return [key for key, values in layer.attributes.items() if any(v is not None for v in values)]


def values_of(found: Sequence[Column]) -> list[list[Any]]:
    """For each layer, the value of each shape."""
    return [
        layer.attributes[key] if key else [layer.name if found[1:] else 1] * len(layer.geometries)
        for layer, key in found
    ]


def class_code(value: Any, origin: str) -> int:
    """A whole number is a value, as in a mask. Any other text is the class's name."""
    if value is None:
        return NO_CODE
    if isinstance(value, str) and not re.fullmatch(r"-?[0-9]{1,9}", value):
        return name_code(value)
    if not (float(value).is_integer() and float(value) < 2**31):
        raise DataError(
            f"{origin}: a shape has the value {value:g}, and a class is a name or a whole number. "
            "Name the class's attribute with --attribute, or give the file as heights."
        )
    return max(int(value), NO_CODE)


def height_m(value: Any, origin: str) -> float:
    if isinstance(value, str):
        if not (number := _NUMBER.fullmatch(value)):
            raise DataError(f"{origin}: '{value}' is no height. Give a number of metres.")
        return float(number[1])
    return np.nan if value is None else value


@dataclass(frozen=True, eq=False)
class Burner:
    """One attribute of a file's shapes, on the pixels of one scene."""

    geometries: np.ndarray
    """In pixel coordinates, the largest first, so that an island wins over its lake."""
    values: np.ndarray
    """Of each geometry, and then of the background."""
    index: Any
    notes: tuple[str, ...]

    def __call__(self, window: Window) -> np.ndarray:
        """(1, rows, cols). A polygon has the pixels whose centres it holds."""
        import shapely
        from rasterio import Affine, features

        rows, cols = window.slices
        near = np.sort(self.index.query(shapely.box(cols.start, rows.start, cols.stop, rows.stop)))
        owners = np.full(window[2:], -1, np.int32)
        if len(near):
            shapes = zip(self.geometries[near], near.tolist(), strict=True)
            corner = Affine.translation(window.col, window.row)
            with warnings.catch_warnings(action="ignore"):  # that the corner may be the origin
                features.rasterize(shapes, out=owners, transform=corner)
        return self.values[owners][None]


def burner(
    uri: storage.Uri,
    shape: Sequence[int],
    where: Georeference | None,
    options: VectorOptions,
    for_heights: bool,
) -> Burner:
    """Gives float64 heights, or int64 codes. Raises if no shape touches the scene."""
    import shapely

    name, convert = storage.redact(uri), height_m if for_heights else class_code
    found = columns(uri, options.attribute, for_heights)
    geometries, values, notes = [], [], set[str]()
    for (layer, _), own in zip(found, values_of(found), strict=True):
        placed = place(layer, shape, where, name)
        geometries += list(placed.geometries)
        values += [own[index] for index in placed.indices]
        notes.add(placed.note)
    if found and not geometries:
        raise LabelsMissError.of(name, "its image")
    if None in values:
        notes.add("Some shapes have no value, and their pixels are left without a label.")
    parts, owners = np.array(geometries, object), np.arange(len(geometries))
    while (shapely.get_type_id(parts) > shapely.GeometryType.POLYGON).any():
        parts, within = shapely.get_parts(parts, return_index=True)
        owners = owners[within]
    areas = shapely.area(parts)
    tiny = (areas > 0) & (areas < _TINY_AREA)
    parts = np.concatenate([parts, shapely.point_on_surface(parts[tiny])])
    order = np.argsort(-np.concatenate([areas, areas[tiny]]), kind="stable")
    ordered = [values[owner] for owner in np.concatenate([owners, owners[tiny]])[order]]
    table = [convert(value, name) for value in ordered]
    table.append(convert(options.background, "--background"))
    return Burner(
        parts[order], np.array(table), shapely.STRtree(parts[order]), (*sorted(notes - {""}),)
    )

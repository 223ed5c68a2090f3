"""Polygons, lines and points as labels: which pixels they cover."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sarforge import storage
from sarforge.errors import DataError
from sarforge.io.image import Georeference, Window
from sarforge.io.labels.attributes import Column as Column
from sarforge.io.labels.attributes import choice_notes, classes_of, heights_of
from sarforge.io.labels.attributes import class_code as class_code
from sarforge.io.labels.attributes import columns as columns
from sarforge.io.labels.attributes import height_m as height_m
from sarforge.io.labels.attributes import values_of as values_of
from sarforge.io.labels.legend import NO_CODE
from sarforge.io.labels.placing import place

_TINY_AREA = 4
"""In pixels. A polygon this small may hold no pixel's centre, and still labels one pixel."""
_NEARLY = 0.9


class LabelsMissError(DataError):
    """No shape of a label file touches the image."""

    @classmethod
    def of(cls, name: str, images: str) -> "LabelsMissError":
        """For the file `name`, and words such as "its image"."""
        return cls(
            f"{name}: none of its shapes touches {images}. Check that they belong together, that "
            "the labels' CRS is right, and that longitude comes before latitude."
        )


class VectorOptions(NamedTuple):
    """How to read a file of shapes."""

    attribute: str | None = None
    """The one that holds each shape's class or height. By default it is found by its name.

    `LAYER:ATTRIBUTE`, or `LAYER:` alone, also chooses one layer.
    """
    background: str | None = None
    """The class or height of the pixels outside every shape. By default they have no label."""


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


def _disputes(
    shapes: np.ndarray, values: np.ndarray, layers: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where two shapes have other values and neither can win, and the (2, count) shapes.

    Those are shapes that are drawn twice, and shapes of two layers unless one lies in the other
    and is much the smaller, as a building does in a town.
    """
    import shapely

    a, b = shapely.STRtree(shapes).query(shapes)
    areas, dimensions = shapely.area(shapes), shapely.get_dimensions(shapes)
    is_known = values == values if values.dtype.kind == "f" else values != NO_CODE
    small, large = np.minimum(areas[a], areas[b]), np.maximum(areas[a], areas[b])
    rivals = (a < b) & (values[a] != values[b]) & is_known[a] & is_known[b]
    rivals &= (dimensions[a] == dimensions[b]) & (
        (layers[a] != layers[b]) | (small >= _NEARLY * large)
    )
    a, b, small, large = a[rivals], b[rivals], small[rivals], large[rivals]
    common = shapely.intersection(shapely.make_valid(shapes[a]), shapely.make_valid(shapes[b]))
    shared = shapely.area(common)
    is_nested = (shared >= _NEARLY * small) & (2 * small < large)
    is_disputed = np.where(layers[a] != layers[b], ~is_nested, shared >= _NEARLY * large)
    is_disputed &= ~shapely.is_empty(common) & ((dimensions[a] < 2) | (shared >= 1))
    parts, owners = _single(common[is_disputed].tolist())
    pairs = np.stack([a, b])[:, is_disputed][:, owners]
    is_whole = shapely.get_dimensions(parts) == dimensions[pairs[0]]  # and no mere common edge
    return parts[is_whole], pairs[:, is_whole]


def _single(geometries: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
    """The points, lines and polygons in these, and the index of the one that each came from."""
    import shapely

    parts, owners = np.array(geometries, object), np.arange(len(geometries))
    while (shapely.get_type_id(parts) > shapely.GeometryType.POLYGON).any():
        parts, within = shapely.get_parts(parts, return_index=True)
        owners = owners[within]
    return parts, owners


def burner(
    uri: storage.Uri,
    shape: Sequence[int],
    where: Georeference | None,
    options: VectorOptions,
    for_heights: bool,
) -> Burner:
    """Gives float64 heights, or int64 codes. Raises if no shape touches the scene."""
    import shapely

    name, unknown = storage.redact(uri), np.nan if for_heights else NO_CODE
    found = columns(uri, options.attribute, for_heights)
    geometries, numbers, layers, notes = [], [], [], set[str]()
    for at, (column, own) in enumerate(
        zip(found, classes_of(found, options.attribute), strict=True)
    ):
        placed = place(column[0], shape, where, name)
        indices = placed.indices.tolist()
        geometries += list(placed.geometries)
        layers += [at] * len(indices)
        if for_heights:
            numbers += heights_of(column, indices, name)
        else:
            numbers += [class_code(own[index], name) for index in indices]
        notes.add(placed.note)
    if found and not geometries:
        raise LabelsMissError.of(name, "its image")
    values = np.array(numbers, np.float64 if for_heights else np.int64)
    if (np.isnan(values) if for_heights else values == NO_CODE).any():
        lacking = "no value" if for_heights else "no value, or a negative one"
        notes.add(f"Some shapes have {lacking}, and their pixels are left without a label.")
    if for_heights:  # `survey_masks` tells of those about classes, once for all scenes
        notes.update(
            f"{name}: {warning}" for warning in choice_notes(uri, options.attribute, for_heights)
        )

    parts, owners = _single(geometries)
    values, layer_of = values[owners], np.array(layers, int)[owners]
    disputed, rivals = _disputes(parts, values, layer_of)
    used = [found[at][0].name for at in sorted(set(layers))]
    if used[1:] and found[0][1]:
        notes.add(
            f"The labels of the layers {', '.join(used)} are merged. "
            f"To use one alone, give its name with the attribute, as in {used[0]}:{found[0][1]}."
        )
    if rivals.size:
        notes.add("Some shapes overlap and disagree, and those pixels are left without a label.")
    areas = shapely.area(parts)
    tiny = (areas > 0) & (areas < _TINY_AREA)
    # What is disputed is drawn just after the smaller of its two shapes.
    sizes = np.concatenate([areas, areas[tiny], areas[rivals].min(0)])
    parts = np.concatenate([parts, shapely.point_on_surface(parts[tiny]), disputed])
    values = np.concatenate([values, values[tiny], np.full(len(disputed), unknown, values.dtype)])
    order = np.argsort(-sizes, kind="stable")
    background = (height_m if for_heights else class_code)(options.background, "--background")
    table = np.append(values[order], np.array(background, values.dtype))
    return Burner(parts[order], table, shapely.STRtree(parts[order]), (*sorted(notes - {""}),))

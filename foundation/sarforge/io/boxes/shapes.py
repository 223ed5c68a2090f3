"""Shapes in a GIS file as boxes: each is taken for one target, and gives its bounds in pixels."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from sarforge import storage
from sarforge.errors import ConfigError, DataError
from sarforge.io.boxes.sheet import Mark, Sheet, tidy
from sarforge.io.labels import LabelsMissError
from sarforge.io.labels.attributes import Column, choice_notes, columns
from sarforge.io.labels.placing import place
from sarforge.io.labels.shapes import Several, read_shapes, spelling
from sarforge.io.scene import Scene

UNNAMED = "target"
_LEAST_SHOWN = 0.25
"""A shape of which an image shows less than this share is a difficult target there."""


def _columns(
    uri: str, attribute: str | None, classes: Sequence[str]
) -> tuple[list[Column], set[str]]:
    """And notes on what was chosen."""
    try:
        return columns(uri, attribute), {
            f"Of its labels, {d}" for d in choice_notes(uri, attribute)
        }
    except ConfigError as error:
        if attribute:
            raise
        if len(classes) != 1:
            raise ConfigError(f"{error} If all are of one class, name it with --classes.") from None
        return [(layer, None) for layer in read_shapes(uri).layers], set()


def _class_name(value: str | float | None, key: str, where: str) -> str:
    if value is None or isinstance(value, Several) or (isinstance(value, float) and value % 1):
        raise DataError(
            f"{where}: its '{key}' is {'empty' if value is None else value}, and a class is one "
            "name or whole number. Correct it, or give another --attribute."
        )
    return tidy(spelling(value))


def read_outlines(
    uri: str, scene: Scene, attribute: str | None, classes: Sequence[str], is_shared: bool
) -> Sheet:
    """With `is_shared`, the file may also hold the targets of other scenes."""
    import shapely

    source, marks = storage.redact(uri), []
    found, notes = _columns(uri, attribute, classes)
    for layer, key in found:
        placed = place(layer, scene.shape[1:], scene.georeference, source)
        notes.add(placed.note)
        outside = np.setdiff1d(np.arange(len(layer.geometries)), placed.indices)
        if len(outside) and len(placed.indices) and not is_shared:
            raise DataError(f"{source}: shape {outside[0] + 1} lies outside {scene.source}.")
        frame = shapely.box(0, 0, scene.shape[2], scene.shape[1])
        for index, shape in zip(placed.indices, placed.geometries, strict=True):
            where = partial("{}: shape {}".format, source, index + 1)
            if shapely.get_dimensions(layer.geometries[index]) < 2:
                raise DataError(f"{where()}: is a point or a line. Draw a box around each target.")
            name = layer.name if found[1:] else classes[0] if len(classes) == 1 else UNNAMED
            name = _class_name(layer.attributes[key][index], key, where()) if key else name
            shown = shape.envelope.intersection(frame)
            if shown.area:
                marks.append(
                    Mark(where, name, shape.bounds, True, shown.area < _LEAST_SHOWN * shape.area)
                )
    if found and not marks and not is_shared:
        raise LabelsMissError.of(source, scene.source)
    return Sheet(source, marks, notes=tuple(sorted(notes - {""})))

"""Finding the classes that a set of mask files holds."""

import logging
from collections.abc import Iterable, Sequence

import numpy as np

from sarforge.errors import ConfigError, DataError
from sarforge.io.image import Window
from sarforge.io.labels import whu_opt_sar
from sarforge.io.labels.files import LabelFile, open_label
from sarforge.io.labels.legend import UNLABELLED, Legend, parse_code, spell

_PIXELS_PER_STRIP = 2**22
_log = logging.getLogger(__name__)


def survey_masks(
    uris: Iterable[str], classes: Sequence[str] = (), nodata: Sequence[str | int] = ()
) -> Legend:
    """One legend for all the files.

    `classes` holds names, in the order of the stored values, or `value=name` entries such as
    "255=water" and "#00ff00=forest". `nodata` adds to the values that never have a class: the
    file's declared nodata, NaN, negative values and transparent pixels.
    """
    colours: dict[int, str] = {}
    entries: set[tuple[int, int]] = set()
    plain: set[int] = set()
    uris = list(map(str, uris))
    for label in map(open_label, uris):
        values = _values(label)
        shown = (
            label.palette_codes().take(values, mode="clip").tolist() if label.palette else values
        )
        entries.update(zip(values, shown, strict=True) if label.palette else ())
        plain.update(() if label.palette else values)
        colours = dict.fromkeys(shown, label.name) | colours
        if len(colours) > UNLABELLED:
            raise DataError(
                f"{label.name}: over {UNLABELLED} different values, so not a class mask. "
                "Save masks without lossy compression or smoothing."
            )
    # An optimiser renumbers each file's palette. Indices count only if all files agree on them.
    agree = len(entries) == len(dict(entries)) and max(plain, default=0) <= UNLABELLED
    in_colour = any(colour > UNLABELLED for _, colour in entries)
    by_index = agree and in_colour and not any("#" in str(x)[:1] for x in (*classes, *nodata))
    found = plain | set(dict(entries)) if by_index else set(colours)
    ignored = set(map(parse_code, nodata))
    if not classes and whu_opt_sar.are_its_masks(uris, found - ignored):
        ignored.add(whu_opt_sar.BACKGROUND)
        classes = [f"{v}={name}" for v, name in whu_opt_sar.CLASSES.items() if v not in ignored]
    names, codes = _named(sorted(found - ignored), classes)
    if UNLABELLED in found - ignored - set(codes):
        _log.warning("Mask value 255 is read as unlabelled. To keep it, name it: 255=NAME.")
    if len(set(names)) < len(names) or len(set(codes)) < len(codes) or len(codes) > UNLABELLED:
        raise ConfigError(f"classes: give at most {UNLABELLED}, and each name and value once.")
    return Legend(names, codes, tuple(sorted((ignored | {UNLABELLED}) - set(codes))), by_index)


def _values(label: LabelFile) -> list[int]:
    rows, cols = label.shape
    step = max(1, _PIXELS_PER_STRIP // cols)
    values: set[int] = set()
    for row in range(0, rows, step):
        codes = label.codes(Window(row, 0, min(step, rows - row), cols), by_palette_index=True)
        values.update(np.unique(codes[codes >= 0]).tolist())
    return sorted(values)


def _named(found: list[int], classes: Sequence[str]) -> tuple[tuple[str, ...], tuple[int, ...]]:
    if classes and all("=" in entry for entry in classes):
        values, names = zip(*(entry.split("=", 1) for entry in classes), strict=True)
        return tuple(name.strip() for name in names), tuple(map(parse_code, values))
    names = tuple(name.strip() for name in classes)
    # Beside indices 0, 1, 2, ..., 255 means "ignore". Beside 0 alone, or 128, it is a class.
    others = [code for code in found if code != UNLABELLED]
    indexed = 0 < max(others, default=0) < max(32, len(others) + 1)
    if indexed:
        found = others
    if not found:
        raise DataError("The masks hold no labelled pixel. Check the nodata values.")
    if not names or len(names) == len(found) <= found[-1]:
        return names or tuple(map(spell, found)), tuple(found)
    if found[-1] < len(names):
        return names, tuple(range(len(names)))
    raise DataError(
        f"The masks hold {len(found)} values ({', '.join(map(spell, found))}), and classes names "
        f"{len(names)}. Give each as value=name, or declare the others as nodata."
    )

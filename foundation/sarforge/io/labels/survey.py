"""Finding the classes that a set of mask files holds."""

import logging
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from sarforge.errors import ConfigError, DataError
from sarforge.io.image import Window
from sarforge.io.labels import whu_opt_sar
from sarforge.io.labels.files import LabelFile, open_label
from sarforge.io.labels.legend import NO_CODE, UNLABELLED, Legend, fold, parse_code, spell

_PIXELS_PER_STRIP = 2**22
_Named = tuple[tuple[str, ...], tuple[int, ...]]
_log = logging.getLogger(__name__)


def survey_masks(
    uris: Iterable[str],
    classes: Sequence[str] = (),
    nodata: Sequence[str | int] = (),
    known: Mapping[str, str] | None = None,
) -> Legend:
    """One legend for all the files.

    `classes` holds names, in the order of the stored values, or `value=name` entries such as
    "255=water" and "#00ff00=forest". `nodata` adds to the values that never have a class: the
    file's declared nodata, NaN, negative values and transparent pixels.

    `known` is the value that each class had in earlier masks of the same data set. It is empty if
    there were such masks, and their values are not on record.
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
    names, codes = _named(sorted(found - ignored), classes, known)
    if UNLABELLED in found - ignored - set(codes):
        _log.warning("Mask value 255 is read as unlabelled. To keep it, name it: 255=NAME.")
    if (
        len(set(map(fold, names))) < len(names)
        or len(set(codes)) < len(codes)
        or len(codes) > UNLABELLED
    ):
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


def _named(found: list[int], classes: Sequence[str], known: Mapping[str, str] | None) -> _Named:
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
    earlier = {fold(name): parse_code(value) for name, value in (known or {}).items()}
    kept = [earlier[fold(name)] for name in names if fold(name) in earlier]
    if not kept or kept != sorted(kept):  # names in a new order say that the values are new too
        return _in_order(found, names, must_be_sure=known is not None)
    if set(found) <= set(kept):
        absent = iter(range(NO_CODE - 1, -UNLABELLED - 2, -1))
        return names, tuple(earlier.get(fold(name), next(absent)) for name in names)
    names, codes = _in_order(found, names, must_be_sure=True)
    if len(kept) < len(earlier):  # another list of classes has values of its own
        return names, codes
    now = dict(zip(codes, map(fold, names), strict=True))
    if any(now[code] != name for name, code in earlier.items() if code in found):
        before = ", ".join(f"{value}={name}" for name, value in (known or {}).items())
        raise DataError(
            f"The masks hold the values {', '.join(map(spell, found))}, and earlier masks had "
            f"{before}. Give each class as value=name, or declare a value as nodata."
        )
    return names, codes


def _in_order(found: list[int], names: tuple[str, ...], must_be_sure: bool) -> _Named:
    """Names without values go with the values found, or else with 0, 1, 2 and so on."""
    values = ", ".join(map(spell, found))
    if not names or len(names) == len(found) <= found[-1]:
        return names or tuple(map(spell, found)), tuple(found)
    if found[-1] >= len(names) or (found[0] > 0 and must_be_sure):
        raise DataError(
            f"The masks hold {len(found)} values ({values}), and classes names {len(names)}. "
            "Give each as value=name, or declare the others as nodata."
        )
    if found[0] > 0:
        _log.warning(
            "The masks hold only the values %s, so '%s' is taken to be 0 and absent. "
            "If the classes start from 1, give each as value=name.",
            *(values, names[0]),
        )
    return names, tuple(range(len(names)))

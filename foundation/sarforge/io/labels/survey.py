"""Finding the classes that a set of masks or shapes holds."""

import logging
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from sarforge import storage
from sarforge.errors import ConfigError, DataError
from sarforge.io.image import Window
from sarforge.io.labels import whu_opt_sar
from sarforge.io.labels.attributes import choice_notes, class_code, classes_of, columns
from sarforge.io.labels.files import LabelFile, open_label
from sarforge.io.labels.legend import (
    NAMED,
    NO_CODE,
    UNLABELLED,
    Legend,
    fold,
    name_code,
    parse_code,
    spell,
)
from sarforge.io.labels.shapes import holds_shapes
from sarforge.io.labels.vectors import VectorOptions

_PIXELS_PER_STRIP = 2**22
_Named = tuple[tuple[str, ...], tuple[int, ...]]
_log = logging.getLogger(__name__)


def survey_masks(
    uris: Iterable[str],
    classes: Sequence[str] = (),
    nodata: Sequence[str | int] = (),
    known: Mapping[str, str] | None = None,
    vectors: VectorOptions | None = None,
) -> Legend:
    """One legend for all the files.

    `classes` holds names, in the order of the stored values, or `value=name` entries such as
    "255=water" and "#00ff00=forest". `nodata` adds to the values that never have a class: the
    file's declared nodata, NaN, negative values and transparent pixels.

    `known` is the value that each class had in earlier masks of the same data set. It is empty if
    there were such masks, and their values are not on record.

    The number of a shape's class is a value like a mask's. Its text is the class's name.
    """
    entries: set[tuple[int, int]] = set()
    uris, vectors = list(dict.fromkeys(map(str, uris))), vectors or VectorOptions()
    drawn = [uri for uri in uris if holds_shapes(uri)]
    if any(vectors) and not drawn:
        raise ConfigError("--attribute and --background describe shapes, and these are masks.")
    plain, texts = _of_shapes(drawn, vectors)
    colours = dict.fromkeys(plain, "")
    dropped = set(texts) & {name_code(str(entry)) for entry in nodata}
    nodata = [entry for entry in nodata if name_code(str(entry)) not in dropped]
    for label in (open_label(uri) for uri in uris if uri not in drawn):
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
    if texts:
        kept = {code: text for code, text in texts.items() if code not in dropped}
        names, codes = _with_texts(
            sorted(found - ignored), kept, classes, known, vectors, uris == drawn
        )
        ignored |= dropped
    else:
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


def _of_shapes(uris: Sequence[str], vectors: VectorOptions) -> tuple[set[int], dict[int, str]]:
    """The classes that are numbers, and the code and text of those that are names."""
    seen = {} if vectors.background is None else {vectors.background: "--background"}
    noted: dict[str, str] = {}
    for uri in uris:
        name, found = storage.redact(uri), columns(uri, vectors.attribute)
        values = (value for own in classes_of(found, vectors.attribute) for value in own)
        seen = dict.fromkeys(values, name) | seen
        if len(seen) > UNLABELLED:
            raise DataError(
                f"{name}: over {UNLABELLED} classes. Name their column with --attribute."
            )
        noted = dict.fromkeys(choice_notes(uri, vectors.attribute), name) | noted
    for warning, name in noted.items():
        _log.warning("%s: %s", name, warning)
    codes = {class_code(v, seen[v]): v for v in sorted(seen, key=str, reverse=True)}
    numbers = {code for code in codes if 0 <= code < NAMED}
    return numbers, {code: str(text) for code, text in codes.items() if code >= NAMED}


def _with_texts(
    found: list[int],
    texts: Mapping[int, str],
    classes: Sequence[str],
    known: Mapping[str, str] | None,
    vectors: VectorOptions,
    only_shapes: bool,
) -> _Named:
    """The background comes first, unless `classes` gives an order. `text=name` renames a class."""
    background, others = name_code(vectors.background or ""), list[str]()
    named: dict[int, str] = {}
    for entry in classes:
        value, is_pair, name = (part.strip() for part in entry.partition("="))
        is_text = name_code(value) in texts and (only_shapes or "=" in "".join(classes))
        if is_text or not (found or is_pair):
            named[name_code(value)] = name or value
        else:
            others.append(entry)
    if found or others:
        names, codes = _named(found, others, known)
        named |= zip(codes, names, strict=True)
    listed = {*named, *map(name_code, named.values())}
    for code in sorted(set(texts) - listed, key=lambda code: fold(texts[code])):
        if classes and code != background:
            raise DataError(
                f"The shapes have the class '{texts[code]}', which is not among --classes. "
                "Add it, or declare it as nodata."
            )
        named[code] = texts[code]
    if not named:
        raise DataError("Every class of the shapes is declared as nodata.")
    order = {fold(entry.split("=", 1)[-1]): index for index, entry in enumerate(classes)}
    codes = tuple(sorted(named, key=lambda c: order.get(fold(named[c]), -1 - (c == background))))
    return tuple(named[code] for code in codes), codes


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


def warn_of_empty_classes(names: Sequence[str], pixels: Sequence[int]) -> None:
    """`pixels` is the count of each class, once its labels lie on the scenes."""
    if empty := [name for name, count in zip(names, pixels, strict=True) if not count]:
        _log.warning(
            "No pixel has the class%s %s. Check that the labels hold it inside a scene, that it is "
            "not their nodata value, and that no other shape covers it.",
            *("es" * (len(empty) > 1), ", ".join(f"'{name}'" for name in empty)),
        )

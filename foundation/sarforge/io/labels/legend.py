"""From the values or colours in mask files to class indices."""

import hashlib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from sarforge.errors import ConfigError, DataError

UNLABELLED = 255
"""The index of a pixel that has no class. A stored value of 255 may well be a class."""
NO_CODE = -1
_COLOUR = 1 << 32
NAMED = 1 << 62
"""Codes from here on stand for a name, as shapes have, and not for a stored value."""


def colour_codes(rgb: np.ndarray) -> np.ndarray:
    """One integer for each pixel of (3, ...). Grey is its level, as in a one-band file."""
    red, green, blue = rgb.astype(np.int64)
    return np.where((red == green) & (green == blue), red, _COLOUR | red << 16 | green << 8 | blue)


def spell(code: int) -> str:
    """A value as its number, and a colour as #rrggbb."""
    return f"#{code - _COLOUR:06x}" if code >= _COLOUR else str(code)


def fold(name: str) -> str:
    """What BTR60, BTR_60 and btr-60 have in common. Class names are matched by this."""
    return re.sub(r"[-_ ]", "", unicodedata.normalize("NFC", name).casefold())


def name_code(name: str) -> int:
    """The same for every spelling of a name, in every file."""
    return NAMED | int.from_bytes(hashlib.sha256(fold(name).encode()).digest()[:7])


def are_named(classes: Iterable[str]) -> bool:
    """False for classes that only have their stored values or colours for names."""
    return not all(name.isdigit() or name.startswith("#") for name in classes)


def match_classes(wanted: Sequence[str], offered: Sequence[str]) -> list[int] | None:
    """The index in `offered` of each of `wanted`; None unless they are the same classes.

    Classes that one side leaves without names can only be matched in order.
    """
    names = list(map(fold, offered))
    if sorted(names) == sorted(map(fold, wanted)):
        return [names.index(fold(name)) for name in wanted]
    in_order = len(wanted) == len(offered) and not (are_named(wanted) and are_named(offered))
    return list(range(len(wanted))) if in_order else None


def parse_code(text: str | int) -> int:
    """The inverse of `spell`."""
    text = str(text).strip()
    if re.fullmatch(r"#[0-9a-fA-F]{6}", text):
        return int(colour_codes(np.array(list(bytes.fromhex(text[1:])))))
    if not re.fullmatch(r"-?[0-9]{1,10}", text):
        raise ConfigError(f"'{text}' is no mask value. Write a whole number, or #rrggbb.")
    return int(text)


@dataclass(frozen=True)
class Legend:
    """Shared by all masks of a data set, so that an index means the same in each."""

    names: tuple[str, ...]
    codes: tuple[int, ...]
    """The stored value or colour of each class."""
    nodata: tuple[int, ...] = ()
    by_palette_index: bool = False
    """True if a paletted file's indices are its values; otherwise its colours are."""

    def indices(self, codes: np.ndarray, origin: str) -> np.ndarray:
        """uint8 class indices, with `UNLABELLED` at nodata."""
        indices = np.full(codes.shape, UNLABELLED, np.uint8)
        for index, code in enumerate(self.codes):
            indices[codes == code] = index
        if codes.size and codes.max() >= NAMED:  # shapes may name a class that masks number
            for index, name in enumerate(self.names):
                indices[(codes == name_code(name)) & (indices == UNLABELLED)] = index
        rest = codes[indices == UNLABELLED]
        unknown = rest[(rest >= 0) & ~np.isin(rest, self.nodata)]
        if unknown.size:
            raise DataError(
                f"{origin}: holds the value {spell(int(unknown[0]))}, which is not among the "
                f"classes ({', '.join(map(spell, self.codes))}). Add it, or declare it as nodata."
            )
        return indices

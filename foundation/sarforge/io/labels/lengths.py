"""Units of height, as rasters and attribute tables spell them."""

import re

_METRES = {
    r"m|met(er|re)s?": 1.0,
    r"dm|decimet(er|re)s?": 0.1,
    r"cm|centimet(er|re)s?": 0.01,
    r"mm|millimet(er|re)s?": 0.001,
    r"km|kilomet(er|re)s?": 1000.0,
    r"ft|feet|foot|ftus|usft": 0.3048,  # the US survey foot is longer by 2 parts in a million
}
_MEANS_NOTHING = re.compile(r"(?i)\s*(1|-|none|unknown|unspecified|n/?a)?\s*")
_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*)")


def metres_in(text: str) -> float | None:
    """The size of the unit that a text such as "height_ft" or "US survey foot" names, if any."""
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z]{3})(?=[A-Z])", " ", text).lower())
    sizes = (size for word in words for unit, size in _METRES.items() if re.fullmatch(unit, word))
    return next(sizes, None)


def unit_size(unit: str, name: str = "") -> float | None:
    """Metres in a declared unit, such as "ft" or "0.1 m"; None if it is no known length.

    Without a unit, the `name` of the band or the attribute may have one. Otherwise it is metres.
    """
    if _MEANS_NOTHING.fullmatch(unit):
        return metres_in(re.sub(r"\d[\W_]?[a-z]+", " ", name)) or 1.0  # "dsm_50cm" is a spacing
    size, factor = metres_in(unit), _QUANTITY.fullmatch(unit.strip())
    return size and size * (float(factor[1]) if factor else 1)


def parse_length(text: str, default_m: float = 1.0) -> float | None:
    """Metres in "25", "-3,5 m" or "82 ft". A bare number is in units of `default_m`."""
    text = re.sub(r"^([-+]?\d+),(\d\d?)(?!\d)", r"\1.\2", text.strip().replace("\u2212", "-"))
    if not (quantity := _QUANTITY.fullmatch(text)):
        return None
    number, unit = float(quantity[1]), quantity[2].lower().replace("'", "ft")
    sizes = (size for known, size in _METRES.items() if re.fullmatch(known, unit))
    size = next(sizes, None) if unit else default_m
    return None if size is None else number * size

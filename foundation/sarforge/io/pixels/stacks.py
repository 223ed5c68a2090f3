"""Naming the channels of a stack, so that they match those of another stack in any order.

Dates differ from one stack to the next, so a channel is named by its date's rank, as "VV_t1" is.
"""

import calendar
import re
from collections.abc import Sequence
from datetime import date
from typing import Any

from sarforge.io.pixels.names import is_form
from sarforge.io.polarisation import band_polarisation, channel_name

_MONTHS = (
    "jan(?:uary)?", "feb(?:ruary)?", "mar(?:ch)?", "apr(?:il)?", "may", "june?", "july?",
    "aug(?:ust)?", "sep(?:t|tember)?", "oct(?:ober)?", "nov(?:ember)?", "dec(?:ember)?",
)  # fmt: skip
_PARTS = {
    "Y": r"(?P<year>(?:19|20)\d\d)",
    "y": r"(?P<year>\d\d)",
    "M": r"(?P<month>\d\d)",
    "m": r"(?P<month>\d\d?)",
    "B": f"(?P<month>{'|'.join(_MONTHS)})",
    "D": r"(?P<day>\d\d)",
    "d": r"(?P<day>\d\d?)",
    "J": r"(?P<day_of_year>\d{3})",
    "-": r"[-_./ ]",
    "?": r"[-_./, ]{0,2}",
}
# The first row that fits every band is taken. If several readings in it fit, they must agree.
_READINGS = (
    ("YMD", "Y-m-d"), ("d?B?Y",), ("B?d?Y", "Y?B?d"), ("d-m-Y", "m-d-Y"), ("DMY", "MDY"),
    ("Y?J",), ("B?Y",), ("Y?M",), ("M-Y",), ("d?B?y",),
)  # fmt: skip
_TIME_OF_DAY = r"(?:[T_ ]?(?P<time>\d\d:?\d\d:?\d\d)|(?!\d))"
_MOMENTS = (
    r"pre|before|prior|earl(y|ier)|old|start|first|ref(erence)?|mst|master|primary",
    r"co|during|mid",
    r"post|after|later?|new|end|second|last|sec(ondary)?|slv|slave",
)
_NUMBERED_DATE = re.compile(r"(t|time|date|epoch)\W?\d+")


def _dated(label: str, reading: str) -> tuple[int, str] | None:
    """The day's ordinal and the time of day, if the label holds a date that is spelled so."""
    pattern = r"(?<!\d)" + "".join(_PARTS[part] for part in reading) + _TIME_OF_DAY
    for match in re.finditer(pattern, label, re.IGNORECASE):
        found = match.groupdict()
        year, word = int(found["year"]), found.get("month", "1").lower()
        named = (str(n) for n, name in enumerate(_MONTHS, 1) if re.fullmatch(name, word))
        year, month = year if year > 99 else 2000 + year, int(next(named, word))
        day = int(found.get("day") or found.get("day_of_year") or 1)
        if 1 <= month <= 12:
            days = 366 if "J" in reading else calendar.monthrange(year, month)[1]
            if 1 <= day <= days:
                return date(year, month, 1).toordinal() + day, (found["time"] or "")
    return None


def _ranks(keys: Sequence[Any]) -> tuple[str, ...]:
    order = sorted(set(keys))
    return tuple(f"t{order.index(key) + 1}" for key in keys)


def _are_distinct(polarisations: Sequence[str], tags: Sequence[str]) -> bool:
    return len(set(zip(polarisations, tags, strict=False))) == len(polarisations)


def _by_date(labels: Sequence[str], polarisations: Sequence[str]) -> Sequence[str] | None:
    """Empty if the labels hold no dates, and None if those leave the order open."""
    for readings in _READINGS:
        found = ([_dated(label, reading) for label in labels] for reading in readings)
        complete = [list(filter(None, dates)) for dates in found if all(dates)]
        for length in (1, 2):  # the time of day only parts images of one day
            orders = {_ranks([moment[:length] for moment in dates]) for dates in complete}
            if len(orders) > 1:
                return None
            if orders and _are_distinct(polarisations, tags := orders.pop()):
                return tags
        if complete:
            break
    return ()


def _words(label: str) -> list[str]:
    """What a label says besides its polarisation and form."""
    words = re.split(r"[\W_]+|(?<=[a-z])(?=[A-Z][a-z])", label)
    return [word.lower() for word in words if not (is_form(word) or band_polarisation(word))]


def _by_moment(texts: Sequence[str], polarisations: Sequence[str]) -> Sequence[str]:
    """Such as "pre" and "post", or SNAP's "mst", "slv1" and "slv2"."""
    keys = []
    for text in texts:
        found = (re.search(rf"\b({words})(event|flood|fire)?\d*\b", text) for words in _MOMENTS)
        if len(moments := [rank for rank, match in enumerate(found) if match]) != 1:
            return ()
        keys.append((moments[0], _numbers(text)))
    return _within_polarisations(keys, polarisations)


def _numbers(text: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d{1,18}", text)))


def _by_number(texts: Sequence[str], polarisations: Sequence[str]) -> Sequence[str]:
    """Such as "t1" and "t2", "VV" and "VV_1", or a polarisation that simply comes again."""
    is_timed = all(map(_NUMBERED_DATE.search, texts))
    if not (is_timed or all(polarisations)) or len({re.sub(r"[\d ]", "", t) for t in texts}) > 1:
        return ()
    return _within_polarisations(list(map(_numbers, texts)), polarisations)


def _within_polarisations(keys: Sequence[Any], polarisations: Sequence[str]) -> Sequence[str]:
    """Bands whose keys are equal stay in the file's order, unless they name no polarisation."""
    if not all(polarisations) and len(set(keys)) < len(keys):
        return ()
    places = [(name, keys[index], index) for index, name in enumerate(polarisations)]
    ranks = (sum(other[0] == own[0] and other <= own for other in places) for own in places)
    return [f"t{rank}" for rank in ranks]


def _by_word(texts: Sequence[str], polarisations: Sequence[str]) -> Sequence[str]:
    """Words that give no order, such as "asc" and "desc", are the tags themselves."""
    common = set.intersection(*(set(text.split()) for text in texts))
    common = {word for word in common if not word.isdigit()}  # a date stays whole
    tags = ["-".join(word for word in text.split() if word not in common) for text in texts]
    return tags if all(polarisations) and _are_distinct(polarisations, tags) else ()


def stack_names(labels: Sequence[str], polarisation: str | None = None) -> tuple[str, ...]:
    """A name for each band of a stack; empty if their labels do not tell them apart.

    `polarisation` is the file's, for labels that name none.
    """
    if len(set(labels)) < 2:
        return ()
    polarisations = [band_polarisation(label) or "" for label in labels]
    if any(polarisations) and not all(polarisations):
        return ()
    texts = [" ".join(_words(label)) for label in labels]
    tags = _by_date(labels, polarisations)
    rules = (_by_moment, _by_word) if tags is None else (_by_moment, _by_number, _by_word)
    tags = tags or next(filter(None, (rule(texts, polarisations) for rule in rules)), ())
    named = (own or polarisation or "" for own in polarisations)
    return tuple(map(channel_name, named, tags))

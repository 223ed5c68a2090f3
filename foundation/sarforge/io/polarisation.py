"""The names of channels.

A polarisation is transmit, then receive; R, L and RCM's C are circular. In a stack, a tag follows
it: "VV_t2" is VV of the second date, and "t2" is that date in an unknown polarisation.
"""

import re
from collections.abc import Iterable

POLARISATIONS = ("HH", "HV", "VH", "VV", "RH", "RV", "LH", "LV", "CH", "CV")
_WORD = re.compile(r"(?<![^\W_])(HH|HV|VH|VV)(?![^\W_])", re.IGNORECASE)


def find_polarisation(name: str) -> re.Match[str] | None:
    """The one word of a file or band name that is a polarisation."""
    matches = list(_WORD.finditer(name))
    return matches[0] if len(matches) == 1 else None


def polarisation_in(name: str) -> str | None:
    """That word, in capitals."""
    match = find_polarisation(name)
    return match[0].upper() if match else None


def band_polarisation(name: str) -> str | None:
    """The one polarisation in a band's name, which may repeat it and may be circular."""
    circular = re.findall(r"(?<![^\W_])([RLC]|[RL]C)([HV])(?![^\W_])", name)
    found = {word.upper() for word in _WORD.findall(name)} | {a[0] + b for a, b in circular}
    return found.pop() if len(found) == 1 else None


def standard_name(text: str) -> tuple[str, ...]:
    """("VH",) for a metadata value such as "vh" or "V:H"; empty for any other."""
    name = re.sub(r"[^A-Z]", "", text.upper().replace("RHC", "R").replace("LHC", "L"))
    return (name,) if name in POLARISATIONS else ()


def polarisation_of(channel: str) -> str:
    """The "VV" of "VV" and of "VV_t2"; empty if the channel has none."""
    return word if (word := channel.partition("_")[0].upper()) in POLARISATIONS else ""


def tag_of(channel: str) -> str:
    """The "t2" of "VV_t2" and of "t2"; empty outside a stack."""
    return channel[len(polarisation_of(channel)) :].removeprefix("_")


def channel_name(polarisation: str, tag: str) -> str:
    """Either may be empty."""
    return "_".join(filter(None, [polarisation, tag]))


def is_stack(channels: Iterable[str]) -> bool:
    """Whether these channels are of several dates, or of several images of another kind."""
    return any(map(tag_of, channels))


def in_standard_order(names: Iterable[str]) -> list[str]:
    """HH, HV, VH, VV, except that a co-polarised channel always leads: VV, VH. Date by date."""
    names = list(names)
    order = [*["VV"] * ("HH" not in map(polarisation_of, names)), "", *POLARISATIONS]
    return sorted(names, key=lambda n: (len(tag_of(n)), tag_of(n), order.index(polarisation_of(n))))

"""Polarisation names: transmit, then receive. R, L and RCM's C are circular."""

import re
from collections.abc import Iterable

POLARISATIONS = ("HH", "HV", "VH", "VV", "RH", "RV", "LH", "LV", "CH", "CV")
_WORD = re.compile(r"(?<![^\W_])(HH|HV|VH|VV)(?![^\W_])", re.IGNORECASE)


def find_polarisation(name: str) -> re.Match[str] | None:
    """The one word of a file or band name that is a polarisation."""
    matches = list(_WORD.finditer(name))
    return matches[0] if len(matches) == 1 else None


def polarisation_in(name: str) -> str | None:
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


def in_standard_order(names: Iterable[str]) -> list[str]:
    """HH, HV, VH, VV, except that a co-polarised channel always leads: VV, VH."""
    ordered = sorted(names, key=POLARISATIONS.index)
    return ordered if "HH" in ordered else sorted(ordered, key=lambda name: name != "VV")

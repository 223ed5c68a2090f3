"""What the name of a band or a file says about its pixels."""

import re
from collections.abc import Sequence

from sarforge.io.image import PixelKind
from sarforge.io.polarisation import band_polarisation

_UNITS: dict[PixelKind, set[str]] = {
    "db": {"db", "decibel", "decibels"},
    "amplitude": {"amplitude", "magnitude", "amp"},
    "intensity": {"intensity", "power", "pwr"},
}
# These are powers, but a file may keep such a name after its values were turned to dB.
_BACKSCATTER = {"sigma0": "σ⁰", "gamma0": "γ⁰", "beta0": "β⁰"}
_IN_PHASE, _QUADRATURE = {"i", "real", "re"}, {"q", "imag", "imaginary", "im"}
_ANCILLARY = {
    "alpha", "angle", "anisotropy", "area", "coh", "coherence", "date", "dem", "displacement",
    "elevation", "entropy", "h2ph", "ifg", "inc", "incidence", "incident", "kz", "lat", "latitude",
    "layover", "lia", "linci", "lon", "longitude", "mask", "nesz", "phase", "qa", "ratio", "rvi",
    "shadow", "slope", "unw", "unwrapped",
}  # fmt: skip


def words_of(name: str) -> set[str]:
    """In lower case: "Sigma0_VV_dB" has three, and so has "localIncidenceAngle"."""
    name = re.sub(r"(?i)(sigma|gamma|beta)[-_ ]?(0|n[ao]ught)", r"\g<1>0", name)
    name = re.sub(r"m\^?[2²] ?(/ ?m\^?[2²]|[ .]m\^?-2)", " intensity ", name)  # a cross-section
    return {word.lower() for word in re.split(r"[\W_]+|(?<=[a-z])(?=[A-Z][a-z])", name) if word}


def unit_in(names: Sequence[str]) -> PixelKind | None:
    """The kind that every name states outright, as "i_VV" and "q_VV" or "Sigma0_VV_db" do."""
    words = [words_of(name) for name in names]
    if not words:
        return None
    if all(re.match(r"[CT](11|22|33|44)\b", name) for name in names):
        words = [band | {"intensity"} for band in words]  # the diagonal of a polarimetric matrix
    if (
        len(words) % 2 == 0
        and all(band & _IN_PHASE for band in words[::2])
        and all(band & _QUADRATURE for band in words[1::2])
    ):
        return "complex"
    return next((kind for kind, known in _UNITS.items() if all(b & known for b in words)), None)


def backscatter_in(names: Sequence[str]) -> str | None:
    """Which of σ⁰, γ⁰ and β⁰ every name says."""
    words = [words_of(name) for name in names]
    found = (sign for word, sign in _BACKSCATTER.items() if all(word in band for band in words))
    return next(found, None) if names else None


def is_form(word: str) -> bool:
    """Whether a word says in what form pixels are stored, as "i", "Sigma0" and "dB" do."""
    return words_of(word) <= _IN_PHASE.union(_QUADRATURE, _BACKSCATTER, *_UNITS.values())


def is_ancillary(name: str) -> bool:
    """Whether a band so named holds something other than radar returns, such as an angle."""
    words = words_of(name)
    if re.search(r"(?i)date\W?_?\d", name):  # which date of a stack, and not a map of dates
        words -= {"date"}
    return bool(words & _ANCILLARY and not backscatter_in([name])) or "ratio" in words


def iq_pairs(names: Sequence[str], indices: Sequence[int]) -> list[int]:
    """I, Q, I, Q, ... whatever the order in the file. An I without its Q is left out."""

    def having(words: set[str]) -> list[int]:
        return [index for index in indices if words_of(names[index]) & words]

    def rest(index: int) -> set[str]:
        return words_of(names[index]) - _IN_PHASE - _QUADRATURE

    pairs, unpaired = [], having(_QUADRATURE)
    for real in having(_IN_PHASE):
        if (imaginary := next((q for q in unpaired if rest(q) == rest(real)), None)) is not None:
            unpaired.remove(imaginary)
            pairs += [real, imaginary]
    return pairs


def states_form(name: str) -> bool:
    """Whether a name says that its band is radar returns, as "Sigma0_VV" and "Amplitude" do."""
    return bool(unit_in([name]) or backscatter_in([name]))


def radar_bands(names: Sequence[str]) -> list[int]:
    """The bands that hold radar returns, each polarisation and date in one form only.

    SNAP writes I, Q and intensity side by side, or σ⁰ both as power and in dB.
    """
    kept = [index for index, name in enumerate(names) if not is_ancillary(name)]
    kept = [index for index in kept if band_polarisation(names[index])] or kept
    if pairs := iq_pairs(names, kept):
        return pairs
    forms: dict[tuple[PixelKind, str | None], list[int]] = {}
    for index in kept:
        form = unit_in([names[index]]) or "intensity", backscatter_in([names[index]])
        forms.setdefault(form, []).append(index)
    wanted = {band_polarisation(names[index]) for index in kept}
    for form in sorted(forms, key=lambda form: form[1] is None):  # calibrated bands first
        if None not in wanted and {band_polarisation(names[i]) for i in forms[form]} == wanted:
            return forms[form]
    return kept or list(range(len(names)))

"""Which known level an image takes. Exported folders carry a copy, so this stands alone."""

from collections.abc import Iterable
from typing import Any

MAX_GROUND_DB = 20.0
"""Land cover can move an image's level by nearly this much. More means another gain."""


def nearest_level(own: Any, known: Iterable[float], however_far: bool = False) -> tuple[Any, Any]:
    """The level in `known` that is nearest to `own` in decibels, and 1; or `own` and 0, if none is
    within `MAX_GROUND_DB`.

    `own` is a number, or an array or tensor of them. Nothing branches on it, so that ONNX can hold
    the rule.
    """
    level, is_known = own, 0 * own
    least = 0 * own + (
        1e30 if however_far else 10 ** (MAX_GROUND_DB / 20) + 10 ** (-MAX_GROUND_DB / 20)
    )
    for candidate in known:
        gap = own / candidate + candidate / own  # grows with the offset in decibels, either way
        is_nearer = (gap < least) * 1.0
        level, least, is_known = (
            is_nearer * new + (1 - is_nearer) * old
            for new, old in ((candidate, level), (gap, least), (1, is_known))
        )
    return level, is_known

"""Tinted pictures in a set of grey ones, whose three colours are no polarisations."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sarforge.io.image import SarImage

TINTED = "A tinted picture among grey ones is read as grey."
_LUMA = (0.299, 0.587, 0.114)


def is_colour(image: SarImage) -> bool:
    """Whether an image has three channels of 8 bits, without names."""
    return len(image.data) == 3 and image.data.dtype == np.uint8 and not image.polarisations


def are_mostly_grey(channel_counts: Sequence[int]) -> bool:
    """Whether over half of a set's images have one channel."""
    return 2 * channel_counts.count(1) > len(channel_counts)


def in_grey(image: SarImage) -> SarImage:
    """The luma of a colour picture, as JPEG defines it."""
    luma = np.tensordot(_LUMA, image.data, 1).round().astype(np.uint8)
    return replace(image, data=luma[None], notes=(*image.notes, TINTED))

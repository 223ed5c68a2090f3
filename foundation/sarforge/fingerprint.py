"""Fingerprints that recognise a radar image by its speckle.

Each bit says which of two nearby pixels at the image's centre is brighter. That survives a new
name, any gain or tone curve, 8-bit JPEG and a centred crop, whereas another acquisition of the
same target has other speckle. Checkpoints store fingerprints, so their definition is fixed.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from sarforge.image import SarImage

SIDE = 48
"""Only the central window of this size counts. It starts at ((rows − SIDE) // 2, likewise cols)."""
LENGTH = 64
"""Bytes."""
BITS = 8 * LENGTH
MAX_DISTANCE = 112
"""Two fingerprints of one image differ in at most this many bits. Unrelated ones differ in half."""

# Speckle is correlated between adjacent pixels, so the two of a pair lie 3 apart.
_ROWS = np.arange(32)[:, None] * 3 // 2
_COLS = np.arange(16) // 2 * 6 + np.arange(16) % 2 * 2
_GAP = 3
_PAIRS_PER_BLOCK = 2**23


def _window(plane: np.ndarray, down: int = 0, right: int = 0) -> np.ndarray:
    """The central window, moved by (down, right), and zero outside the image."""
    rows, cols = ((size - SIDE) // 2 + np.arange(SIDE) for size in plane.shape)
    rows, cols = rows + down, cols + right
    inside = np.outer((rows >= 0) & (rows < plane.shape[0]), (cols >= 0) & (cols < plane.shape[1]))
    return plane.take(rows, 0, mode="clip").take(cols, 1, mode="clip") * inside


def _bits(window: np.ndarray) -> bytes:
    left, right = window[_ROWS, _COLS], window[_ROWS, _COLS + _GAP]
    return np.packbits((left > right) & (right > 0)).tobytes()


def fingerprint(image: SarImage) -> bytes:
    """`LENGTH` bytes, from the first polarisation."""
    return _bits(_window(image.oriented().amplitude()[0]))


def disguises(image: SarImage) -> bytes:
    """The fingerprints of each polarisation: as it is, moved by a pixel, flipped and transposed."""
    found = []
    for plane in image.oriented().amplitude():
        found += [_bits(_window(plane, *move)) for move in itertools.product((0, -1, 1), repeat=2)]
        turned = (plane[::-1], plane[:, ::-1], plane[::-1, ::-1], plane.T)
        found += [_bits(_window(view)) for view in turned]
    return b"".join(found)


def _signs(fingerprints: bytes) -> np.ndarray:
    """(fingerprints, BITS) of ±1. Zero for a blank or smooth window, which identifies nothing."""
    bits = np.unpackbits(np.frombuffer(fingerprints, np.uint8)).reshape(-1, BITS)
    telling = np.abs(bits.mean(1, keepdims=True) - 0.5) < 0.15
    return (2 * bits.astype(np.float32) - 1) * telling


def is_telling(one: bytes) -> bool:
    """False if the image is too small, blank or smooth at its centre to be recognised."""
    return bool(_signs(one).any())


def nearest(queries: Sequence[bytes], known: bytes) -> np.ndarray:
    """For each query (one or more fingerprints), the fewest bits that differ from any known one."""
    if not queries:
        return np.zeros(0, int)
    signs = _signs(b"".join(queries))
    agreement = np.zeros(len(signs), np.float32)
    step = LENGTH * max(1, _PAIRS_PER_BLOCK // max(len(signs), BITS))
    for start in range(0, len(known), step):
        agreement = np.maximum(agreement, (_signs(known[start : start + step]) @ signs.T).max(0))
    starts = np.cumsum([0, *(len(query) // LENGTH for query in queries[:-1])])
    return ((BITS - np.maximum.reduceat(agreement, starts)) // 2).astype(int)

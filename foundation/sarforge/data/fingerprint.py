"""Fingerprints that recognise a radar image by its speckle.

Each bit says which of two adjacent 2×2 blocks at the image's centre is brighter. That survives a
new name, a gain or tone curve, 8-bit JPEG and a centred crop, whereas another acquisition of the
same target has other speckle. Checkpoints store fingerprints, so their definition is fixed.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from sarforge.io.image import SarImage

SIDE = 48
"""Only the central window of this size counts. It starts at ((rows − SIDE) // 2, likewise cols)."""
_BLOCKS = SIDE // 2
BITS = 2 * _BLOCKS * (_BLOCKS - 1)
LENGTH = BITS // 8
"""Bytes."""
MAX_DIFFERENCE = 0.28
"""The share of bits in which copies of one image may differ. Unrelated images differ in half."""

# A quarter of the bits rules out nearly every pair, under a looser limit.
_SCREEN_STEP, _SCREEN_DIFFERENCE = 4, 0.36
_ROWS_PER_BLOCK = 1024


def _window(plane: np.ndarray, down: int = 0, right: int = 0) -> np.ndarray:
    """The central window, moved by (down, right), and zero outside the image."""
    row, col = (plane.shape[0] - SIDE) // 2 + down, (plane.shape[1] - SIDE) // 2 + right
    if min(row, col) < 0 or row + SIDE > plane.shape[0] or col + SIDE > plane.shape[1]:
        plane, row, col = np.pad(plane, SIDE), row + SIDE, col + SIDE
    return plane[row : row + SIDE, col : col + SIDE]


def _bits(windows: np.ndarray) -> bytes:
    """`windows` is (count, SIDE, SIDE) amplitude."""
    pairs = windows[:, ::2] + windows[:, 1::2]
    blocks = pairs[:, :, ::2] + pairs[:, :, 1::2]
    across, down = blocks[:, :, 1:] > blocks[:, :, :-1], blocks[:, 1:] > blocks[:, :-1]
    return np.packbits(np.hstack([b.reshape(len(blocks), -1) for b in (across, down)])).tobytes()


def fingerprint(image: SarImage) -> bytes:
    """`LENGTH` bytes, from the first polarisation."""
    return _bits(_window(image.oriented().amplitude()[0])[None])


def disguises(image: SarImage) -> bytes:
    """The fingerprints of each polarisation: as it is, moved by a pixel, flipped and transposed."""
    windows = []
    for plane in image.oriented().amplitude():
        windows += [_window(plane, *move) for move in itertools.product((0, -1, 1), repeat=2)]
        windows += map(_window, (plane[::-1], plane[:, ::-1], plane[::-1, ::-1], plane.T))
    return _bits(np.stack(windows))


def _rows(fingerprints: bytes) -> np.ndarray:
    return np.frombuffer(fingerprints, np.uint8).reshape(-1, LENGTH)


def _telling(rows: np.ndarray) -> np.ndarray:
    """Speckle sets half of the bits in either direction."""
    shares = np.bitwise_count(rows).reshape(len(rows), 2, LENGTH // 2).mean(2) / 8
    return (np.abs(shares - 0.5) < 0.1).all(1)


def is_telling(fingerprints: bytes) -> bool:
    """False if the image is too small, blank or smooth at its centre to be recognised."""
    return bool(_telling(_rows(fingerprints)).any())


def recognised(queries: Sequence[bytes], known: bytes) -> np.ndarray:
    """For each query (one fingerprint or several), whether any known one is of the same image."""
    asked, stored = _rows(b"".join(queries)), _rows(known)
    owners = np.repeat(np.arange(len(queries)), [len(query) // LENGTH for query in queries])
    telling = _telling(asked)
    asked, owners, stored = asked[telling], owners[telling], stored[_telling(stored)]
    found = np.zeros(len(queries), bool)
    asked_signs = _screen(asked)
    limit = asked_signs.shape[1] * (1 - 2 * _SCREEN_DIFFERENCE)
    for start in range(0, len(stored), _ROWS_PER_BLOCK):
        block = stored[start : start + _ROWS_PER_BLOCK]
        signs = _screen(block)
        for first in range(0, len(asked), _ROWS_PER_BLOCK):
            close = np.flatnonzero(asked_signs[first : first + _ROWS_PER_BLOCK] @ signs.T >= limit)
            query, entry = np.divmod(close, len(block))
            differing = np.bitwise_count(asked[first + query] ^ block[entry]).sum(1)
            found[owners[first + query[differing <= MAX_DIFFERENCE * BITS]]] = True
    return found


def _screen(rows: np.ndarray) -> np.ndarray:
    return 2 * np.unpackbits(rows[:, ::_SCREEN_STEP], axis=1).astype(np.float32) - 1

"""MSTAR's Phoenix format: a text header, then big-endian magnitudes, then phases."""

import hashlib
from typing import Any

import numpy as np

from sarforge.io.containers.arrays import complex_from
from sarforge.io.containers.bands import MAX_DECODED_BYTES, check_shape, in_memory
from sarforge.io.containers.source import RESTORE, Source
from sarforge.io.options import ReadOptions
from sarforge.io.pixels.interpret import make_scene, slant_plane
from sarforge.io.polarisation import standard_name
from sarforge.io.scene import Scene

_END = b"[EndofPhoenixHeader]"


def _header(source: Source) -> dict[str, str]:
    text, end, _ = source.head.partition(_END)
    if not end:
        raise source.error(f"truncated or damaged: its Phoenix header has no end. {RESTORE}")
    pairs = (line.partition("=") for line in text.decode("latin-1").splitlines())
    return {key.strip(): value.strip() for key, equals, value in pairs if equals}


def _geometry(header: dict[str, str]) -> dict[str, Any]:
    """The pixels stay as stored, like MSTAR's JPEGs, though range runs along the rows."""
    side = header.get("RadarPosition", "").lower()
    keys = ("CrossRangePixelSpacing", "RangePixelSpacing", "MeasuredDepression")
    across, along, depression = (float(header.get(key) or 0) for key in keys)
    if side not in ("top", "bottom", "left", "right"):
        return {}
    geometry = slant_plane(across, along, 90 - depression)
    geometry["near_range"] = "first" if side in ("top", "left") else "last"
    if side in ("left", "right"):
        return geometry | {"range_axis": "cols"}
    return geometry | {"range_axis": "rows", "spacing": geometry["spacing"][::-1]}


def open_scenes(source: Source, options: ReadOptions) -> list[Scene]:
    """The complex chip."""
    header = _header(source)

    def number(key: str, default: str = "") -> int:
        if not (text := header.get(key, default)).isdecimal():
            raise source.error(f"damaged: its header has no whole number for {key}. {RESTORE}")
        return int(text)

    rows, cols = number("NumberOfRows"), number("NumberOfColumns")
    check_shape(source, (1, rows, cols))
    start = number("PhoenixHeaderLength") + number("native_header_length", "0")
    block = memoryview(source.content(MAX_DECODED_BYTES))[start:]
    # Target chips hold float32. Full clutter scenes hold uint16, with 4096 steps of phase a turn.
    is_clutter = number("native_header_length", "0") > 0 and len(block) == 4 * rows * cols
    dtype = np.dtype(">u2" if is_clutter else ">f4")
    needed = 2 * rows * cols * dtype.itemsize
    source.require_bytes(start + needed)
    checksum = "" if is_clutter else header.get("Chip_MD5_CheckSum", "").lower()
    if checksum and hashlib.md5(block[:needed], usedforsecurity=False).hexdigest() != checksum:
        raise source.error(f"its pixels fail the MD5 checksum in its header. {RESTORE}")
    if not checksum and len(block) != needed:
        raise source.error(f"damaged: it is longer than its {rows} × {cols} pixels. {RESTORE}")

    magnitude, phase = np.frombuffer(block[:needed], dtype).reshape(2, 1, rows, cols)
    if is_clutter:
        phase = phase * np.float32(2 * np.pi / 4096)
    bands = in_memory(complex_from(magnitude * np.cos(phase), magnitude * np.sin(phase)))
    polarisations = standard_name(header.get("Polarization", ""))
    facts: dict[str, Any] = {"sensor": "mstar", "polarisations": polarisations, "metadata": header}
    return [make_scene(source, "MSTAR Phoenix", bands, options, **facts | _geometry(header))]

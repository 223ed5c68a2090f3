"""One sample, and its encoding as the members of a WebDataset tar file (see docs/data.md)."""

import functools
import io
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sarforge.io.labels.legend import UNLABELLED as UNLABELLED

LABEL_LAYERS = ("mask", "height")


@dataclass(frozen=True, eq=False)
class Sample:
    """A tile or a chip, with its optional layers."""

    id: str
    """Stable across ingests. Holds no dot or slash, which WebDataset treats specially."""
    sensor: str
    scene: str
    row: int
    col: int
    pixels: np.ndarray
    """(channels, rows, cols) in the source's units: complex64, or float32 amplitude."""
    is_chip: bool = False
    """True if the source gave this sample alone, so that its subject lies at the centre."""
    polarisations: tuple[str, ...] = ()
    valid: np.ndarray | None = None
    """(rows, cols) bool; None if every pixel is valid."""
    despeckled: np.ndarray | None = None
    """(channels, rows, cols) amplitude, the root of the reflectivity, in the units of `pixels`."""
    mask: np.ndarray | None = None
    """(rows, cols) uint8 class index, or `UNLABELLED`."""
    height: np.ndarray | None = None
    """(rows, cols) float32 metres; NaN where unknown."""
    class_name: str | None = None
    teacher: np.ndarray | None = None
    """(components, rows / 8, cols / 8) float16: a teacher's map, which `pretrain` computes."""

    @property
    def layers(self) -> tuple[str, ...]:
        names = ("despeckled", *LABEL_LAYERS, "teacher")
        return tuple(name for name in names if getattr(self, name) is not None)


_DESCRIPTION = ("sensor", "scene", "row", "col", "is_chip", "polarisations", "class_name")
_PLAIN_LAYERS = {"valid": np.bool_, "mask": np.uint8, "height": np.float32, "teacher": np.float16}


def _to_npy(array: np.ndarray) -> bytes:
    buffer = io.BytesIO()
    np.save(buffer, np.ascontiguousarray(array), allow_pickle=False)
    return buffer.getvalue()


@functools.lru_cache(maxsize=256)
def _npy_layout(header: bytes) -> tuple[tuple[int, ...], np.dtype]:
    shape, _, dtype = np.lib.format.read_array_header_1_0(io.BytesIO(header))
    return shape, dtype


def from_npy(content: bytes | memoryview) -> np.ndarray:
    """A view of a member's array. Headers repeat, and parsing one costs more than the rest."""
    start = 10 + int.from_bytes(content[8:10], "little")
    shape, dtype = _npy_layout(bytes(content[8:start]))
    return np.frombuffer(content, dtype, offset=start).reshape(shape)


def _to_half(values: np.ndarray) -> tuple[bytes, float]:
    """float16 under a power-of-two scale: 11 significant bits over 170 dB, whatever the gain."""
    scale = 2.0 ** (math.frexp(float(np.abs(values).max()))[1] - 15)
    return _to_npy((values / np.float32(scale)).astype(np.float16)), scale


def encode(sample: Sample) -> dict[str, bytes]:
    """The sample's members, by extension."""
    description = {name: getattr(sample, name) for name in _DESCRIPTION}
    members: dict[str, bytes] = {}
    if np.iscomplexobj(sample.pixels):
        planes = np.stack([sample.pixels.real, sample.pixels.imag], axis=1)
        members["iq.npy"], description["scale"] = _to_half(planes)
    else:
        members["amplitude.npy"], description["scale"] = _to_half(sample.pixels)
    if sample.despeckled is not None:
        members["despeckled.npy"], description["despeckled_scale"] = _to_half(sample.despeckled)
    for name, dtype in _PLAIN_LAYERS.items():
        if (layer := getattr(sample, name)) is not None:
            members[f"{name}.npy"] = _to_npy(layer.astype(dtype, copy=False))
    return {"json": json.dumps(description).encode(), **members}


def decode(sample_id: str, members: Mapping[str, bytes | memoryview]) -> Sample:
    """The inverse of `encode`."""
    description = json.loads(bytes(members["json"]))
    arrays: dict[str, Any] = {
        n.removesuffix(".npy"): from_npy(m) for n, m in members.items() if n != "json"
    }
    if "iq" in arrays:
        planes = arrays.pop("iq")
        pixels = np.empty(planes[:, 0].shape, np.complex64)
        pixels.real, pixels.imag = planes[:, 0], planes[:, 1]
    else:
        pixels = arrays.pop("amplitude").astype(np.float32)
    pixels *= np.float32(description["scale"])
    if "despeckled" in arrays:
        arrays["despeckled"] = arrays["despeckled"] * np.float32(description["despeckled_scale"])
    description["polarisations"] = tuple(description["polarisations"])
    described = {name: description[name] for name in _DESCRIPTION}
    return Sample(id=sample_id, pixels=pixels, **described, **arrays)
